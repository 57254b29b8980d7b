"""Settings of the two solvers. Importing this module does not import torch."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral

from geospclust.errors import InputError

REFITTING_LIMIT = 6  # "cv" and "bic" pay for whole fits of every candidate


def _require_counts(settings: object, least: int, *names: str) -> None:
    for name in names:
        value = getattr(settings, name)
        if value is not None and (not isinstance(value, Integral) or int(value) < least):
            raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")


@dataclass(frozen=True, kw_only=True)
class EM:
    """Settings of the default solver. The defaults suit all data that we have tried.

    Parameters
    ----------
    gate_width : int, optional
        Hidden units in each gate network. By default this grows with the number of regions.
    gate_members : int
        Gate networks averaged.
    expert_width : int
        Dense units that each region may add to the experts' hidden layer; 0 for none.
    starts : int
        Starting partitions that are tried with each width of neighbourhood.
    rounds : int
        The most rounds of experts-then-gate.
    """

    gate_width: int | None = None
    gate_members: int = 4
    expert_width: int = 12
    starts: int = 3
    rounds: int = 4

    def __post_init__(self) -> None:
        _require_counts(self, 1, "gate_width", "gate_members", "starts", "rounds")
        _require_counts(self, 0, "expert_width")


@dataclass(frozen=True, kw_only=True)
class Annealed:
    """Settings of the paper's solver.

    Parameters
    ----------
    gate_width : int
        ReLU units in the gate.
    expert_width : int
        ReLU units in each expert.
    epochs : int
        Passes over the rows.
    initial_temperature : float
        Where the temperature starts.
    final_temperature : float
        Where it ends, after falling geometrically.
    gumbel : bool
        Add Gumbel noise to the relaxed assignment.
    batch_size : int, optional
        Rows in a mini-batch. By default a quarter of the rows, between 64 and 4,096.
    learning_rate : float
        Adam's first step size.
    starts : int
        Starts trained, alternately local-ridge and spatial k-means. The best is kept.
    """

    gate_width: int = 32
    expert_width: int = 20
    epochs: int = 300
    initial_temperature: float = 1.5
    final_temperature: float = 0.14
    gumbel: bool = False
    batch_size: int | None = None
    learning_rate: float = 0.01
    starts: int = 2

    def __post_init__(self) -> None:
        _require_counts(self, 1, "gate_width", "expert_width", "epochs", "batch_size", "starts")
        if not 0 < self.final_temperature <= self.initial_temperature:
            raise InputError(
                "Temperatures must satisfy 0 < final_temperature <= initial_temperature."
            )
        if not self.learning_rate > 0:
            raise InputError(f"learning_rate must be positive, not {self.learning_rate!r}.")
