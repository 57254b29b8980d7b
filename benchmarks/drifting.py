"""Worlds whose slopes change smoothly over the map, with no border or with one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from benchmarks.shapes import Array, Random, towns, wave
from geospclust.datasets.simulated import Simulation, assemble, smooth_field


def textbook(s: Array, rng: Random) -> tuple[Array, Array]:
    """The usual test of multiscale GWR: a tilted slope, a domed one and a constant one."""
    u, v = s.T
    slopes = [1 + 2 * (u + v), 1 + 64 * u * (1 - u) * v * (1 - v), np.ones(len(s))]
    return np.sin(3 * u) + v, np.column_stack(slopes)


def random_slopes(*lengths: float) -> Callable[[Array, Random], tuple[Array, Array]]:
    """A slope that is a Gaussian field for each length scale, and one constant slope."""

    def surfaces(s: Array, rng: Random) -> tuple[Array, Array]:
        slopes = [1 + 0.7 * smooth_field(rng, length)(s) for length in lengths]
        return 0.7 * smooth_field(rng, 0.3)(s), np.column_stack([*slopes, np.full(len(s), -0.5)])

    return surfaces


def constant_slopes(s: Array, rng: Random) -> tuple[Array, Array]:
    return np.zeros(len(s)), np.tile([1.0, 0.5, -0.5], (len(s), 1))


TWO_FIELDS = random_slopes(0.25, 0.35)


@dataclass(frozen=True)
class Drifting:
    """A recipe. At one wavy border, ``jump`` is added to one slope, or with None the level."""

    surfaces: Callable[[Array, Random], tuple[Array, Array]] = TWO_FIELDS
    n: int = 2000
    jump: float = 0.0
    jumping: int | None = -1
    clustered: bool = False
    correlation: float = 0.0
    curved: bool = False
    # The length scale of the smooth half of the covariates' variance, and of the noise's.
    smooth_covariates: float = 0.0
    smooth_noise: float = 0.0
    family: str = "gaussian"

    def draw(self, seed: int, n: int | None = None, n_test: int = 1500) -> Simulation:
        """Rows also carry each covariate's ``true_NAME`` slope, on the link scale."""
        n, rng = n or self.n, np.random.default_rng(seed)
        s = rng.uniform(size=(n + n_test, 2))
        s = towns(s, rng) if self.clustered else s
        level, slopes = self.surfaces(s, rng)

        def normal(length: float) -> Array:
            white = rng.normal(size=len(s))
            return (white + smooth_field(rng, length)(s)) / np.sqrt(2) if length else white

        x = np.column_stack([normal(self.smooth_covariates) for _ in slopes.T])
        x = np.sqrt(1 - self.correlation) * x + np.sqrt(self.correlation) * normal(0)[:, None]
        region = wave(s, rng) * bool(self.jump)
        jumping = level if self.jumping is None else slopes[:, self.jumping]
        jumping += self.jump * region
        terms = np.column_stack([np.sin(1.5 * x[:, 0]), x[:, 1:]]) if self.curved else x
        slopes *= 0.3 if self.family == "poisson" else 1
        mean = level + (slopes * terms).sum(axis=1)
        if self.family == "poisson":
            mean = np.exp(1 + mean - level / 2)
            y = rng.poisson(mean)
        elif self.family == "binomial":
            mean = expit(mean)
            y = rng.binomial(1, mean)
        else:
            y = mean + 0.5 * normal(self.smooth_noise)
        world = assemble(s, x, region, mean, y, n)
        for rows, values in ((world.train, slopes[:n]), (world.test, slopes[n:])):
            rows[[f"true_{name}" for name in world.features]] = values
        return world


BORDERLESS = {
    "MGWR surfaces": Drifting(textbook),
    "random slopes": Drifting(),
    "short-range slopes": Drifting(random_slopes(0.12, 0.18)),
    "five drifting slopes": Drifting(random_slopes(0.2, 0.25, 0.3, 0.35, 0.4)),
    "a drifting curve": Drifting(curved=True),
    "drift, clustered rows": Drifting(clustered=True),
    "drift, correlated covariates": Drifting(correlation=0.6, smooth_covariates=0.2),
    "drift, counts": Drifting(family="poisson"),
    "drift, yes/no": Drifting(family="binomial", n=3000),
    "drift, 400 rows": Drifting(n=400),
}
ONE_BORDER = {
    "drift, jump of 1.5": Drifting(jump=1.5),
    "drift, jump of 0.7": Drifting(jump=0.7),
    "jump in a drifting slope": Drifting(jump=1.5, jumping=0),
    "jump in a drifting level": Drifting(jump=1.5, jumping=None),
}
CONSTANT = {
    "independent noise": Drifting(constant_slopes, 1000, smooth_covariates=0.2),
    "spatial noise": Drifting(constant_slopes, 1000, smooth_covariates=0.2, smooth_noise=0.2),
    "short-range noise": Drifting(constant_slopes, 1000, smooth_covariates=0.05, smooth_noise=0.05),
}
DRIFTING = BORDERLESS | ONE_BORDER | CONSTANT
