"""Borders, drift, uniform or unclear: what the data says, whatever model was asked for."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import torch

from geospclust.diagnostics.companion import Companion
from geospclust.diagnostics.units import Scale
from geospclust.diagnostics.wording import joined
from geospclust.inputs import limits
from geospclust.model.hidden import Hidden
from geospclust.model.problem import Problem
from geospclust.pipeline.options import ROWS_PER_CANDIDATE
from geospclust.pipeline.problems import problem_of
from geospclust.pipeline.result import Result
from geospclust.runtime import silent
from geospclust.solvers.em.climb import weigh
from geospclust.solvers.settings import EM
from geospclust.solvers.steps.voting import carried


@dataclass(frozen=True)
class Verdict:
    """What changes over the map, and how. ``str()`` says it in words.

    Attributes
    ----------
    kind : {"borders", "drift", "uniform", "unclear"}
    varying : list of str
        The covariates whose effect changes over the map, at borders or smoothly.
    """

    kind: str
    varying: list[str]
    _text: str = field(repr=False)
    _drifting: list[str] = field(repr=False)
    _jumping: list[str] = field(repr=False)

    def __str__(self) -> str:
        return self._text


@dataclass(frozen=True)
class Tested:
    """The partition that beat smooth change, which may be a single region.

    Attributes
    ----------
    labels : ndarray
        Each input row's region in it, or -1 if the row was not used.
    """

    labels: np.ndarray
    hidden: Hidden
    in_doubt: bool

    @property
    def count(self) -> int:
        return int(self.labels.max()) + 1


def open_problem(problem: Problem) -> Problem:
    return replace(problem, varying=None, spatial_effect=False, spatial_slopes=False)


def tested_partition(result: Result) -> Tested:
    """The fit's own regions if they were chosen that way, and else a search made now."""
    if result.in_doubt is not None:
        labels = np.where(result.rows.used, result.labels, -1)
        return Tested(labels, result.predictor.network.hidden, result.in_doubt)
    problem, rows = problem_of(result, penalised=True)
    most = max(min(limits.MOST_REGIONS, len(problem) // ROWS_PER_CANDIDATE, len(problem.parts)), 1)
    choice = weigh(open_problem(problem), list(range(1, most + 1)), EM(), 0, True, silent)
    winner, labels = choice.winner, np.full(len(result.labels), -1)
    member, known = winner.member, winner.design.problem
    member = member if len(known) == len(problem) else carried(member, known, problem.s)
    labels[rows] = member.argmax(0).unique(return_inverse=True)[1].cpu().numpy()
    return Tested(labels, winner.design.hidden, choice.in_doubt)


def _effects_of(names: list[str]) -> str:
    return f"the effect{'s' * (len(names) > 1)} of {joined(names, 6)}"


def _smooth_change(level: bool, drifting: list[str]) -> str:
    parts = ["the level"] * level + [_effects_of(drifting)] * bool(drifting)
    return f"{' and '.join(parts)} change{'s' * (level + len(drifting) == 1)} smoothly"


def _in_words(
    kind: str, name: str, tested: Tested, level: bool, drifting: list[str], jumping: list[str]
) -> str:
    smooth = _smooth_change(level, drifting) if level or drifting else ""
    if kind == "borders":
        text = (
            f"There are real borders: {tested.count} regions explain {name} better than smooth "
            "change does."
        )
        text += f" They differ in {_effects_of(jumping) if jumping else 'level'}"
        text += f", and within them {smooth}." if smooth else "."
        return text + " A further region is possible." * tested.in_doubt
    if kind == "drift":
        return f"There are no sharp borders, but {name} drifts: {smooth} over the map."
    if kind == "uniform":
        return (
            f"The data shows no regions and no drift: {name} depends on the covariates in one way "
            "everywhere."
        )
    return (
        f"It is unclear whether {name} changes at a border: there is a sign of one, but too weak "
        "to tell from smooth change or chance." + (f" Over the map, {smooth}." if smooth else "")
    )


def verdict(result: Result, tested: Tested, companion: Companion) -> Verdict:
    """``companion`` must be that of the tested partition."""
    codings, device = result.predictor.encoder.codings, companion.labels.device
    owner = torch.tensor(
        [j for j, coding in enumerate(codings) for _ in range(coding.width)], device=device
    )
    drifting = [c.name for j, c in enumerate(codings) if companion.drifts(owner == j)]
    jumping = [c.name for j, c in enumerate(codings) if companion.jumps(owner == j)]
    level = companion.level_drifts()
    kind = "drift" if level or drifting else "uniform"
    kind = "borders" if tested.count > 1 else "unclear" if tested.in_doubt else kind
    varying = [c.name for c in codings if c.name in drifting or c.name in jumping]
    return Verdict(
        kind,
        varying,
        _in_words(kind, Scale.of(result).name, tested, level, drifting, jumping),
        drifting,
        jumping,
    )
