"""The six simulation settings of Li and Ma, with their true regions and means."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import geopandas as gpd
import numpy as np

from geospclust.errors import InputError, suggest

# A local CRS says "planar on purpose", so these frames raise no missing-CRS warning.
UNIT_SQUARE = 'LOCAL_CS["unit square",UNIT["metre",1],AXIS["Easting",EAST],AXIS["Northing",NORTH]]'

Surface = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Simulation:
    """Training and test rows drawn from one world.

    Attributes
    ----------
    train, test : GeoDataFrame
        The covariates, the response ``y``, ``true_region`` and ``true_mean``.
    features : list of str
        The names of the covariates.
    n_regions : int
        The true number of regions.
    """

    train: gpd.GeoDataFrame
    test: gpd.GeoDataFrame
    features: list[str]
    n_regions: int


def smooth_field(rng: np.random.Generator, length: float, waves: int = 256) -> Surface:
    """Draw a unit-variance Gaussian field with squared-exponential covariance."""
    frequency = rng.normal(scale=1 / length, size=(2, waves))
    phase = rng.uniform(0, 2 * np.pi, waves)
    amplitude = rng.normal(size=waves) * np.sqrt(2 / waves)

    def field(s: np.ndarray) -> np.ndarray:
        blocks = np.array_split(s, len(s) // 20_000 + 1)
        return np.concatenate([np.cos(b @ frequency + phase) @ amplitude for b in blocks])

    return field


def assemble(
    s: np.ndarray, x: np.ndarray, region: np.ndarray, mean: np.ndarray, y: np.ndarray, n: int
) -> Simulation:
    """Make a simulation whose first ``n`` rows are the training rows."""
    features = [f"x{j + 1}" for j in range(x.shape[1])]
    columns = dict(zip(features, x.T, strict=True)) | {
        "y": y,
        "true_region": region,
        "true_mean": mean,
    }
    frame = gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(*s.T), crs=UNIT_SQUARE)
    test = frame.iloc[n:].reset_index(drop=True)
    return Simulation(frame.iloc[:n].copy(), test, features, int(region.max()) + 1)


def _two_regions(
    rng: np.random.Generator, n: int, n_test: int, *, disc: bool, contrast: float, noise: float
) -> Simulation:
    s = rng.uniform(size=(n + n_test, 2))
    x = rng.uniform(-1, 1, size=(len(s), 5))
    if disc:
        first = np.hypot(s[:, 0] - 0.33, s[:, 1] - 0.58) <= 0.30
    else:
        first = s[:, 0] <= 0.5 + 0.14 * np.sin(2 * np.pi * s[:, 1])
    common = 0.7 * (x[:, 1] ** 2 - 1 / 3) + 0.45 * x[:, 3]
    opposed = 1.6 * np.sin(np.pi * x[:, 0]) + 0.8 * x[:, 2] * x[:, 4]
    mean = common + np.where(first, contrast, -contrast) * opposed
    return assemble(s, x, (~first).astype(int), mean, rng.normal(mean, noise), n)


def _three_regions(
    rng: np.random.Generator, n: int, n_test: int, *, nonlinear: bool, dependent: bool
) -> Simulation:
    s = rng.uniform(size=(n + n_test, 2))
    if dependent:
        crowded = np.flatnonzero(rng.uniform(size=n) < 0.45)
        s[crowded] = rng.beta([2, 5], [5, 2], size=(len(crowded), 2))
    fields = np.column_stack([smooth_field(rng, 0.22)(s) for _ in range(5)])
    x = np.sqrt(0.55) * fields + np.sqrt(0.45) * rng.normal(size=fields.shape)
    angle = 2 * np.pi * s[:, 1]
    region = (s[:, 0] > 0.30 + 0.065 * np.sin(angle)).astype(int)
    region += s[:, 0] > 0.68 + 0.075 * np.sin(angle + np.pi / 3)
    slopes = np.array(
        [
            [1.15, -0.65, 0.35, 0.00, 0.55],
            [-0.90, 0.80, 0.65, -0.45, 0.10],
            [0.35, 0.20, -1.05, 0.85, -0.55],
        ]
    )
    mean = np.array([0.90, -0.50, 0.25])[region] + (x * slopes[region]).sum(axis=1)
    if nonlinear:
        x1, x2, x3, x4, x5 = x.T
        bends = [
            0.95 * np.sin(np.pi * x1 / 2) + 0.45 * x2 * x3,
            0.65 * (x1**2 - 1) + 0.80 * np.sin(np.pi * x4 / 2),
            0.75 * x2 * x5 - 0.70 * np.cos(np.pi * x3 / 2),
        ]
        mean += np.choose(region, bends)
    error = rng.normal(size=len(s))
    if dependent:
        error = np.sqrt(0.55) * smooth_field(rng, 0.16)(s) + np.sqrt(0.45) * error
    return assemble(s, x, region, mean, mean + 0.6 * error, n)


_DESIGNS: dict[str, Callable[[np.random.Generator, int, int], Simulation]] = {
    "balanced-strong": partial(_two_regions, disc=False, contrast=1.0, noise=0.55),
    "unbalanced-strong": partial(_two_regions, disc=True, contrast=1.0, noise=0.55),
    "balanced-weak": partial(_two_regions, disc=False, contrast=0.45, noise=0.80),
    "l-iid": partial(_three_regions, nonlinear=False, dependent=False),
    "nl-iid": partial(_three_regions, nonlinear=True, dependent=False),
    "nl-sp": partial(_three_regions, nonlinear=True, dependent=True),
}
SETTINGS = tuple(_DESIGNS)


def simulate(
    setting: str = "nl-iid", n: int = 1200, *, n_test: int = 2500, random_state: int | None = None
) -> Simulation:
    """Draw one of the paper's simulation settings on the unit square.

    Parameters
    ----------
    setting : str
        Two regions: ``"balanced-strong"``, ``"unbalanced-strong"``, ``"balanced-weak"``.
        Three regions: ``"l-iid"``, ``"nl-iid"``, ``"nl-sp"``.
    n : int
        Training rows.
    n_test : int
        Test rows. Their locations are always uniform.
    random_state : int, optional
        The seed.
    """
    design = _DESIGNS.get(setting.lower())
    if design is None:
        raise InputError(f"There is no setting {setting!r}. {suggest(setting, SETTINGS)}")
    return design(np.random.default_rng(random_state), n, n_test)
