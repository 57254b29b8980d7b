"""``geospclust demo``: ``fit`` on the Ames house sales."""

from __future__ import annotations

from argparse import Namespace
from importlib import resources
from typing import Any

from geospclust.cli import fit


def run(arguments: Namespace) -> dict[str, Any]:
    with resources.as_file(resources.files("geospclust.datasets") / "ames.csv") as sales:
        return fit.run(Namespace(**vars(arguments) | {"input": sales}))
