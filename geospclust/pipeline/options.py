"""The estimator's arguments, checked and resolved."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch

from geospclust.errors import InputError, counted, suggest
from geospclust.inputs import limits
from geospclust.model.families import FAMILIES
from geospclust.runtime import resolve_seed
from geospclust.solvers.selection import AUTO_LIMIT, REFITTING_LIMIT
from geospclust.solvers.settings import EM, Annealed
from geospclust.spatial.graphs import check_rule

_ROWS_PER_CANDIDATE = 25


def _is_count(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 1


def _one_of(name: str, value: object, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name}={value!r} is not known. {suggest(value, choices)}")


def _device(name: Any) -> torch.device:
    try:
        return torch.zeros(1, dtype=torch.float64, device=name).cpu().to(name).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise InputError(f"device={name!r} cannot be used ({error}). Use device='cpu'.") from None


def _candidates(n_regions: Any) -> list[int] | None:
    if isinstance(n_regions, str) and n_regions == "auto":
        return None
    listed = (
        list(n_regions) if isinstance(n_regions, list | tuple | range | np.ndarray) else [n_regions]
    )
    if not listed or not all(_is_count(count) for count in listed):
        raise InputError(
            "n_regions must be 'auto', a whole number from 1 up, or a list of them, not "
            f"{n_regions!r}."
        )
    return sorted({int(count) for count in listed})


@dataclass(frozen=True)
class Options:
    """The arguments as given, and those that needed interpreting."""

    given: dict[str, Any]
    candidates: list[int] | None
    solver: EM | Annealed
    seed: int
    device: torch.device

    @classmethod
    def check(cls, given: dict[str, Any]) -> Options:
        _one_of("selection", given["selection"], ("auto", "cv", "bic"))
        _one_of("family", given["family"], tuple(FAMILIES))
        _one_of("missing", given["missing"], ("warn", "raise"))
        check_rule(given["neighbors"])
        for name in ("spatial_penalty", "balance_penalty"):
            if not (isinstance(given[name], Real) and 0 <= given[name] < math.inf):
                raise InputError(f"{name} must be a number from 0 up, not {given[name]!r}.")
        for name in ("spatial_effect", "contiguous"):
            if not isinstance(given[name], bool | np.bool_):
                raise InputError(f"{name} must be True or False, not {given[name]!r}.")
        size = given["min_region_size"]
        if not (size is None or _is_count(size) or (isinstance(size, float) and 0 < size < 1)):
            raise InputError(
                "min_region_size must be a number of rows, or a share between 0 and 1, not "
                f"{size!r}."
            )
        jobs = given["n_jobs"]
        if jobs is not None and (not isinstance(jobs, Integral) or jobs == 0):
            raise InputError(f"n_jobs must be a whole number other than 0, not {jobs!r}.")
        solver = given["solver"]
        if not isinstance(solver, EM | Annealed):
            _one_of("solver", solver, ("em", "annealed"))
            solver = EM() if solver == "em" else Annealed()
        seed, device = resolve_seed(given["random_state"]), _device(given["device"])
        return cls(given, _candidates(given["n_regions"]), solver, seed, device)

    def least_rows(self, n: int) -> int:
        """``min_region_size`` as a number of rows."""
        size = self.given["min_region_size"] or 0
        return math.ceil(size * n - 1e-9) if size < 1 else int(size)

    def counts(self, n: int, least: int, located: int, places: int) -> list[int]:
        """The numbers of regions to try, given the usable and located rows and distinct places."""
        counts = self.candidates
        if counts is None:
            limit = AUTO_LIMIT if self.given["selection"] == "auto" else REFITTING_LIMIT
            counts = list(range(1, max(min(limit, n // _ROWS_PER_CANDIDATE, places), 1) + 1))
        limits.check_regions(counts[-1], n)
        if counts[-1] > places:
            raise InputError(
                f"The rows have only {counted(places, 'distinct place')}, too few for "
                f"{counts[-1]} regions. Ask for fewer."
            )
        if counts[0] * least > located:
            raise InputError(
                f"{counted(counts[0], 'region')} of at least {least:,} rows would need "
                f"{counts[0] * least:,} rows, and there are {located:,}. Lower min_region_size "
                "or n_regions."
            )
        return [count for count in counts if count * least <= located]
