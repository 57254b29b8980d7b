"""Find the regions within which a response depends on its covariates in one way.

The public names load on first use, because torch and esda take seconds to import.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from geospclust import accessor  # noqa: F401  (registers gdf.spclust)
from geospclust.errors import GeospclustWarning, InputError

if TYPE_CHECKING:
    from geospclust import datasets
    from geospclust.analysis.blocks import SpatialBlockKFold
    from geospclust.analysis.comparison import compare
    from geospclust.analysis.evaluation import evaluate
    from geospclust.analysis.robustness import stability
    from geospclust.estimator import SpatialClusterRegressor, load
    from geospclust.inputs.reading import read_table
    from geospclust.model.settings import EM, Annealed
    from geospclust.spatial.graphs import DistanceBand

__version__ = "0.1.0"
__all__ = [
    "EM",
    "Annealed",
    "DistanceBand",
    "GeospclustWarning",
    "InputError",
    "SpatialBlockKFold",
    "SpatialClusterRegressor",
    "compare",
    "datasets",
    "evaluate",
    "load",
    "read_table",
    "stability",
]

_HOMES = {
    "EM": "model.settings",
    "Annealed": "model.settings",
    "DistanceBand": "spatial.graphs",
    "SpatialBlockKFold": "analysis.blocks",
    "SpatialClusterRegressor": "estimator",
    "compare": "analysis.comparison",
    "evaluate": "analysis.evaluation",
    "load": "estimator",
    "read_table": "inputs.reading",
    "stability": "analysis.robustness",
}


def __getattr__(name: str) -> Any:
    if name == "datasets":
        return import_module("geospclust.datasets")
    if name in _HOMES:
        return getattr(import_module(f"geospclust.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'geospclust' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
