"""The columns of a problem's rows, and their normal equations."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from geospclust.model.fields import Field
from geospclust.model.hidden import Hidden
from geospclust.model.posterior import NormalEquations, Prior
from geospclust.model.problem import Problem, Sites
from geospclust.parallel import in_parallel, pieces

_CHUNK_VALUES, _CHUNK_ROWS = 400_000, (2048, 16_384)
_BATCH = 16  # chunks whose sums are held at once
_CACHED_BYTES = 640_000_000  # a larger design is worked out again on each pass
# Columns are multiplied in single precision, at twice the speed, unless the rows carry more
# information than this each. A ridge of the second size then covers the rounding.
_NEARLY_EXACT, _ROUNDING = 300.0, 1e-6
_SMALL = 2000  # rows; with no more and no field, double precision costs nothing

# Some rows' own columns and shared ones, and each row's place if the shared ones are by place.
Chunk = tuple[Tensor, Tensor, Tensor | None]


def repeats_places(problem: Problem) -> bool:
    """Whether so many rows share places that a smooth level is cheaper to work out by place."""
    return 2 * len(problem.sites) <= len(problem)


def _gram(columns: Tensor) -> Tensor:
    """``columns @ columns.T``. numpy sees the symmetry and does half the work; torch does not."""
    if columns.device.type != "cpu":
        return columns @ columns.T
    return torch.from_numpy((values := columns.numpy()) @ values.T)


def _sums(chunk: Chunk, weight: Tensor, pull: Tensor) -> list[Tensor]:
    own, shared, site = chunk
    weight, pull = weight.to(own), pull.to(own)

    def by_place(values: Tensor, site: Tensor | None) -> Tensor:
        if site is None:
            return values
        return values.new_zeros(*values.shape[:-1], shared.shape[1]).index_add_(-1, site, values)

    grams, crosses = [], []
    scaled = shared * by_place(weight.sum(0), site).sqrt()
    for root in weight.sqrt():
        # Most rows lie firmly in one region, so K regions cost little more than one.
        held = root.nonzero()[:, 0]
        whole = len(held) > 0.8 * len(root)
        columns = own * root if whole else own.index_select(1, held).mul_(root := root[held])
        grams.append(_gram(columns))
        if len(shared) and site is not None:
            crosses.append(by_place(columns.mul_(root), site if whole else site[held]) @ shared.T)
        elif len(shared):
            crosses.append(
                columns.mul_(root) @ (shared if whole else shared.index_select(1, held)).T
            )
        else:
            crosses.append(own[:, :0])
    along = shared @ by_place(pull.sum(0), site)
    return [torch.stack(grams), pull @ own.T, torch.stack(crosses), _gram(scaled), along]


class Design:
    """The columns, a chunk of rows at a time. Threads may share one."""

    def __init__(
        self, problem: Problem, hidden: Hidden, field: Field | None, exact: bool = False
    ) -> None:
        self.problem, self.hidden, self.field = problem, hidden, field
        self.field_group = hidden.curved[:0] if field is None else field.group
        self._by_site = field is not None and not len(field.sizes) and repeats_places(problem)
        exact = exact or (field is None and len(problem) <= _SMALL)
        self._precision = torch.float64 if exact else torch.float32
        n, width, shared = len(problem), len(hidden.layout()[0]), len(self.field_group)
        least, most = _CHUNK_ROWS
        self._rows = pieces(n, min(max(_CHUNK_VALUES // (width + shared), least), most))
        values = width * n + shared * (len(problem.sites) if self._by_site else n)
        self._keeps = self._precision.itemsize * values <= _CACHED_BYTES
        self._cache: dict[int, Chunk] = {}

    def prior(self, n_regions: int) -> Prior:
        return Prior.initial(self.hidden, n_regions, self.field_group, self.problem.varying)

    @cached_property
    def _exact(self) -> Design:
        return Design(self.problem, self.hidden, self.field, exact=True)

    def suited(self, weight: Tensor) -> Design:
        """This design, in double precision if rows with this information need it."""
        needed = self._precision == torch.float32 and weight.sum(0).mean() > _NEARLY_EXACT
        return self._exact if needed else self

    def _chunk(self, rows: slice) -> Chunk:
        if chunk := self._cache.get(rows.start):
            return chunk
        x, s = (values[rows].to(self._precision) for values in (self.problem.x, self.problem.s))
        shared, site = s.new_zeros(0, len(s)), None
        if self.field is not None and self._by_site:
            sites = Sites.of(s)
            shared, site = self.field.basis(sites.places), sites.index
        elif self.field is not None:
            shared = self.field.columns(x, s)
        chunk = self.hidden(x), shared, site
        if self._keeps:
            self._cache[rows.start] = chunk
        return chunk

    def map(self, function: Callable[[Tensor, Tensor, Tensor | None], Tensor]) -> Tensor:
        """Apply a function of a chunk to every row. The result is in double precision."""
        parts = in_parallel(lambda rows: function(*self._chunk(rows)).double(), self._rows)
        return torch.cat(parts, dim=-1)

    def combined(self, weight: Tensor) -> Tensor:
        """``weight @`` the own columns."""
        return self.map(lambda own, *_: weight.to(own) @ own)

    def columns(self) -> tuple[Tensor, Tensor]:
        """Every row's own columns and shared ones, the latter in the design's precision."""
        chunks = map(self._chunk, self._rows)
        by_row = [shared if site is None else shared[:, site] for _, shared, site in chunks]
        return self.map(lambda own, *_: own), torch.cat(by_row, dim=1)

    def normal(self, weight: Tensor, pull: Tensor) -> NormalEquations:
        """Sum the normal equations; ``pull`` is the weighted working response, ``(K, n)``."""

        def sums(rows: slice) -> list[Tensor]:
            return _sums(self._chunk(rows), weight[:, rows], pull[:, rows])

        totals: list[Tensor] = []
        for start in range(0, len(self._rows), _BATCH):
            for parts in in_parallel(sums, self._rows[start : start + _BATCH]):
                totals = list(map(Tensor.add_, totals, parts)) or [part.double() for part in parts]
        if self._precision == torch.float32:
            for gram in (totals[0], totals[3]):
                gram.diagonal(dim1=-2, dim2=-1).mul_(1 + _ROUNDING)
        return NormalEquations(*totals)
