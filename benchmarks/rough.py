"""Worlds as rough as real maps, and the grids of Guo, Python and Liu (2023)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from benchmarks.shapes import Array, Random, wave
from geospclust.datasets.simulated import Simulation, assemble

_SIDE, _REGIONS = 25, 5
FEWEST_CELLS = 10  # in a region of a grid


@dataclass(frozen=True)
class Rough:
    """A level with covariance exp(-d / 0.15), noise of 0.4, and a wavy ``step`` if there is one."""

    kind: str = "plain"
    step: float = 0.0
    family = "gaussian"

    def draw(self, seed: int, n: int | None = None, n_test: int = 300) -> Simulation:
        n, rng = n or 1200, np.random.default_rng(seed)
        s, x = rng.uniform(size=(n + n_test, 2)), rng.normal(size=(n + n_test, 3))
        level = np.linalg.cholesky(np.exp(-cdist(s, s) / 0.15)) @ rng.normal(size=len(s))
        error = rng.standard_t(3, len(s)) if self.kind == "t noise" else rng.normal(size=len(s))
        if self.kind == "uneven noise":
            error *= (1 + 6 * s[:, 0]) / 4
        if self.kind == "skewed level":
            level = np.exp(level)
        region = wave(s, rng) * bool(self.step)
        mean = level + x @ [1, 0.5, -0.5] + self.step * region
        return assemble(s, x, region, mean, mean + 0.4 * error, n)


def _bands(cell: Array, rng: Random) -> Array:
    return cell[:, 0] * _REGIONS // _SIDE


def _voronoi(cell: Array, rng: Random) -> Array:
    return cdist(cell, rng.choice(cell, _REGIONS, replace=False)).argmin(axis=1)


def _jagged(cell: Array, rng: Random) -> Array:
    """Regions grown from random cells, one random neighbouring cell at a time."""
    touching, region = cdist(cell, cell) == 1, np.full(len(cell), -1)
    region[rng.choice(len(cell), _REGIONS, replace=False)] = np.arange(_REGIONS)
    while (region < 0).any():
        k = rng.integers(_REGIONS)
        free = np.flatnonzero(touching[region == k].any(axis=0) & (region < 0))
        if len(free):
            region[rng.choice(free)] = k
    return region


_PATTERNS = {"bands": _bands, "Voronoi": _voronoi, "jagged": _jagged}


@dataclass(frozen=True)
class Grid:
    """Five regions on a grid. Each of two slopes takes the values -2 to 2, in a random order."""

    pattern: str
    noise: float
    family = "gaussian"

    def draw(self, seed: int, n: int | None = None) -> Simulation:
        """The test rows are the same cells, with new covariates."""
        rng, cell = np.random.default_rng(seed), np.argwhere(np.ones((_SIDE, _SIDE)))
        region = _PATTERNS[self.pattern](cell, rng)
        while np.bincount(region).min() < FEWEST_CELLS:
            region = _PATTERNS[self.pattern](cell, rng)
        region, x = np.tile(region, 2), rng.uniform(size=(2 * len(cell), 2))
        slopes = np.column_stack([rng.permutation(_REGIONS) - 2.0 for _ in x.T])
        mean = (slopes[region] * x).sum(axis=1)
        s = np.tile(cell / _SIDE, (2, 1))
        return assemble(s, x, region, mean, rng.normal(mean, self.noise), len(cell))


_KINDS = ("plain", "t noise", "uneven noise", "skewed level")
ROUGH = {f"rough, {kind}": Rough(kind) for kind in _KINDS}
ROUGH_BORDER = {f"rough, {kind}, step of 2.5": Rough(kind, 2.5) for kind in _KINDS}
GRIDS = {
    f"{pattern} grid, noise {noise}": Grid(pattern, noise)
    for pattern in _PATTERNS
    for noise in (0.1, 0.2, 0.3)
}
