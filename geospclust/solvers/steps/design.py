"""The columns of a problem's rows, and their normal equations."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from geospclust.model.fields import Field
from geospclust.model.hidden import Hidden
from geospclust.model.posterior import NormalEquations, Prior
from geospclust.model.problem import Problem, Sites

_CHUNK = 4096
_CACHED_BYTES = 640_000_000  # a larger design is worked out again on each pass
# The field's many columns are multiplied in single precision, at twice the speed, unless the rows
# carry more information than this each. A ridge of the second size then covers the rounding.
_NEARLY_EXACT, _ROUNDING = 300.0, 1e-6

Chunk = tuple[slice, Tensor, Tensor, Tensor | None]


def repeats_places(problem: Problem) -> bool:
    """Whether so many rows share places that a smooth level is cheaper to work out by place."""
    return 2 * len(problem.sites) <= len(problem)


class Design:
    """A chunk at a time: its rows, its own columns, its shared ones, and each row's place.

    The last is None unless the shared columns are given by place.
    """

    def __init__(self, problem: Problem, hidden: Hidden, field: Field | None) -> None:
        self.problem, self.hidden, self.field = problem, hidden, field
        self.field_group = hidden.curved[:0] if field is None else field.group
        self._by_site = field is not None and not len(field.sizes) and repeats_places(problem)
        self._precision = torch.float32
        self._cache: list[Chunk] | None = None

    def prior(self, n_regions: int) -> Prior:
        return Prior.initial(self.hidden, n_regions, self.field_group, self.problem.varying)

    def suit(self, weight: Tensor) -> None:
        """Turn to double precision for good, if rows with this information need it."""
        needed = self.field is not None and weight.sum(0).mean() > _NEARLY_EXACT
        if needed and self._precision == torch.float32:
            self._precision, self._cache = torch.float64, None

    def _chunks(self) -> Iterator[Chunk]:
        for start in range(0, len(self.problem), _CHUNK):
            rows, site = slice(start, start + _CHUNK), None
            x, s = self.problem.x[rows], self.problem.s[rows].to(self._precision)
            if self.field is None:
                shared = s.new_zeros(0, len(s))
            elif self._by_site:
                sites = Sites.of(s)
                shared, site = self.field.basis(sites.places), sites.index
            else:
                shared = self.field.columns(x, s)
            yield rows, self.hidden(x), shared, site

    def __iter__(self) -> Iterator[Chunk]:
        if self._cache is None:
            places = len(self.problem.sites if self._by_site else self.problem)
            size = 8 * len(self.hidden.layout()[0]) * len(self.problem)
            if size + self._precision.itemsize * len(self.field_group) * places > _CACHED_BYTES:
                return self._chunks()
            self._cache = list(self._chunks())
        return iter(self._cache)

    def map(self, function: Callable[[Tensor, Tensor, Tensor | None], Tensor]) -> Tensor:
        """Apply a function of the own columns, the shared ones and the places to every row."""
        return torch.cat([function(*chunk[1:]) for chunk in self], dim=-1)

    def columns(self) -> tuple[Tensor, Tensor]:
        """Every row's own columns and shared ones."""
        by_row = self.map(lambda _, shared, site: shared if site is None else shared[:, site])
        return self.map(lambda own, *_: own), by_row

    def normal(self, weight: Tensor, pull: Tensor) -> NormalEquations:
        """Sum the normal equations; ``pull`` is the weighted working response, ``(K, n)``."""
        totals: list[Tensor] = []
        for rows, own, shared, site in self:

            def by_place(
                values: Tensor, site: Tensor | None = site, like: Tensor = shared
            ) -> Tensor:
                if site is None:
                    return values.to(like)
                total = values.new_zeros(*values.shape[:-1], like.shape[1])
                return total.index_add_(-1, site, values).to(like)

            grams, crosses = [], []
            for region_weight in weight[:, rows]:
                # Most rows lie firmly in one region, so K regions cost little more than one.
                held = region_weight.nonzero()[:, 0]
                whole = len(held) == len(region_weight)
                columns = own if whole else own.index_select(1, held)
                weighted = columns * region_weight[held]
                grams.append(weighted @ columns.T)
                if site is not None:
                    crosses.append(by_place(weighted, site[held]) @ shared.T)
                else:
                    crosses.append(weighted.to(shared) @ (shared if whole else shared[:, held]).T)
            parts = [
                torch.stack(grams),
                pull[:, rows] @ own.T,
                torch.stack(crosses).double(),
                ((shared * by_place(weight[:, rows].sum(0))) @ shared.T).double(),
                (shared @ by_place(pull[:, rows].sum(0))).double(),
            ]
            totals = [a + b for a, b in zip(totals, parts, strict=True)] if totals else parts
        if self._precision == torch.float32:
            totals[3].diagonal().mul_(1 + _ROUNDING)
        return NormalEquations(*totals)
