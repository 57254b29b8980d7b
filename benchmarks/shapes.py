"""Designs harder than the paper's: awkward shapes, faint differences and dirty data."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from geospclust.datasets.simulated import Simulation, assemble, smooth_field

Array, Random = np.ndarray, np.random.Generator


def whole(s: Array, rng: Random) -> Array:
    return np.zeros(len(s), dtype=int)


def wave(s: Array, rng: Random) -> Array:
    angle, phase = rng.uniform(0, 2 * np.pi, 2)
    u, v = ((s - 0.5) @ [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]).T
    return (u > 0.12 * np.sin(7 * v + phase)).astype(int)


def cells(count: int) -> Callable[[Array, Random], Array]:
    """Warped Voronoi cells of well-spread seeds."""

    def partition(s: Array, rng: Random) -> Array:
        tries = rng.uniform(0.1, 0.9, (200, count, 2))
        gaps = np.linalg.norm(tries[:, :, None] - tries[:, None], axis=-1) + np.eye(count)
        seeds = tries[gaps.min(axis=(1, 2)).argmax()]
        warped = s + 0.03 * np.sin(7 * s[:, ::-1] + rng.uniform(0, 6, 2))
        return np.linalg.norm(warped[:, None] - seeds, axis=-1).argmin(axis=1)

    return partition


def nested(s: Array, rng: Random) -> Array:
    return np.digitize(np.linalg.norm(s - rng.uniform(0.45, 0.55, 2), axis=1), [0.2, 0.38])


def river(s: Array, rng: Random) -> Array:
    course = 0.5 + 0.2 * np.sin(5 * s[:, 0] + rng.uniform(0, 6))
    return (np.abs(s[:, 1] - course) < 0.05).astype(int)


def islands(s: Array, rng: Random) -> Array:
    centres = np.array([[0.2, 0.25], [0.8, 0.3], [0.5, 0.8]]) + rng.uniform(-0.04, 0.04, (3, 2))
    return (np.linalg.norm(s[:, None] - centres, axis=-1).min(axis=1) < 0.15).astype(int)


def chequers(s: Array, rng: Random) -> Array:
    return (3 * s).astype(int).sum(axis=1) % 2


def enclave(s: Array, rng: Random) -> Array:
    inside = np.linalg.norm(s - rng.uniform(0.15, 0.85, 2), axis=1) < np.sqrt(0.05 / np.pi)
    return np.where(inside, 2, wave(s, rng))


def towns(s: Array, rng: Random) -> Array:
    """The places, with most of them moved into twelve towns."""
    centres = rng.uniform(0.1, 0.9, (12, 2))[rng.integers(12, size=len(s))]
    urban = rng.uniform(size=len(s)) < 0.85
    return np.where(urban[:, None], rng.normal(centres, 0.035), s)


def varied(x: Array, region: Array, rng: Random) -> Array:
    """Each region has its own level, slopes, bend and interaction."""
    count = region.max() + 1
    axes = np.linalg.qr(rng.normal(size=(5, 5)))[0]
    slopes = 1.3 * np.vstack([axes, -axes])[:count]
    bends = [np.sin(2 * x), np.abs(x) - 0.8, np.tanh(2 * x), np.exp(-(x**2)) * 2 - 1]
    means = []
    for k in range(count):
        a, b, c = rng.permutation(5)[:3]
        bend = 0.8 * bends[rng.integers(4)][:, a] + 0.4 * x[:, b] * x[:, c]
        means.append(rng.normal(0, 0.5) + x[:, :5] @ slopes[k] + bend)
    return np.choose(region, means)


def _common(x: Array) -> Array:
    return np.sin(1.5 * x[:, 0]) + 0.6 * x[:, 1] + 0.3 * x[:, 2] ** 2


def level(x: Array, region: Array, rng: Random) -> Array:
    return _common(x) + 1.5 * region


def curvature(x: Array, region: Array, rng: Random) -> Array:
    return _common(x) + 0.6 * (2 * region - 1) * (x[:, 3] ** 2 - 1)


def interaction(x: Array, region: Array, rng: Random) -> Array:
    return _common(x) + 0.9 * (2 * region - 1) * x[:, 3] * x[:, 4]


def ridges(x: Array, region: Array, rng: Random) -> Array:
    """Waves along oblique directions: no sum of curves and products fits these."""
    axes = np.linalg.qr(rng.normal(size=(5, 5)))[0]
    index = x[:, :5] @ axes
    return np.choose(region, 1.5 * np.sin(1.8 * index.T[:3])) + np.abs(index[:, 4])


@dataclass(frozen=True)
class World:
    """A recipe for simulated data."""

    partition: Callable[[Array, Random], Array]
    response: Callable[[Array, Array, Random], Array] = varied
    n: int = 2000
    covariates: int = 5
    noise: tuple[float, ...] = (0.5,)
    clustered: bool = False
    drifting: bool = False
    dirty: bool = False
    field: float = 0.0
    field_length: float = 0.2
    family: str = "gaussian"
    overdispersion: float = 0.0

    def draw(self, seed: int, n: int | None = None, n_test: int = 2500) -> Simulation:
        n, rng = n or self.n, np.random.default_rng(seed)
        s = rng.uniform(size=(n + n_test, 2))
        if self.clustered:
            s = towns(s, rng)
        x = rng.normal(size=(len(s), self.covariates))
        if self.drifting:
            x = 0.7 * x + 0.7 * np.column_stack([smooth_field(rng, 0.22)(s) for _ in x.T])
        region = self.partition(s, rng)
        mean = self.response(x, region, rng)
        if self.field:
            mean += self.field * smooth_field(rng, self.field_length)(s)
        if self.family == "binomial":
            mean = expit(1.5 * mean)
            return assemble(s, x, region, mean, rng.binomial(1, mean), n)
        if self.family == "poisson":
            mean = np.exp(1 + 0.45 * mean)
            shape = 1 / (self.overdispersion or 1e-9)
            return assemble(s, x, region, mean, rng.poisson(rng.gamma(shape, mean / shape)), n)
        error = rng.standard_t(3, len(s)) if self.dirty else rng.normal(size=len(s))
        if self.dirty:
            error[rng.choice(n, n // 100, replace=False)] += rng.choice([-60, 60], n // 100)
        return assemble(s, x, region, mean, mean + np.resize(self.noise, 10)[region] * error, n)


SHAPES = {
    "five regions": World(cells(5)),
    "eight regions": World(cells(8)),
    "nested": World(nested),
    "thin": World(river),
    "disconnected": World(islands),
    "chequerboard": World(chequers),
    "5% region": World(enclave),
    "level only": World(wave, level),
    "curvature only": World(wave, curvature),
    "interaction only": World(wave, interaction),
    "oblique waves": World(cells(3), ridges),
    "20 irrelevant": World(cells(3), covariates=25),
    "clustered sampling": World(cells(3), clustered=True),
    "heavy tails, outliers": World(cells(3), dirty=True),
    "unequal noise": World(wave, noise=(0.3, 0.9)),
    "100 rows": World(wave, n=100),
}
ONE_REGION = {
    "one function": World(whole, n=1200),
    "one function, drifting covariates": World(whole, ridges, n=1200, drifting=True),
    "one function, 200 rows": World(whole, n=200),
    "one function, smooth field": World(whole, n=1200, field=0.7),
    "one function, strong short field": World(whole, n=2000, field=1.5, field_length=0.08),
    "one function, drifting, field": World(whole, n=1500, field=1.5, drifting=True),
}
FAMILIES = {
    "binomial": World(wave, n=3000, family="binomial"),
    "poisson": World(wave, n=3000, family="poisson"),
    "overdispersed, one region": World(whole, n=1500, family="poisson", overdispersion=0.7),
    "binomial, one region": World(whole, n=1500, family="binomial"),
}
WORLDS = SHAPES | ONE_REGION | FAMILIES | {"regions and field": World(cells(3), field=0.7)}
