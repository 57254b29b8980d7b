"""``geospclust demo``: ``fit`` on the Ames house sales."""

from __future__ import annotations

from argparse import Namespace
from importlib import resources

from geospclust.cli import fit


def run(arguments: Namespace) -> None:
    with resources.as_file(resources.files("geospclust.datasets") / "ames.csv") as sales:
        fit.run(Namespace(**vars(arguments) | {"input": sales}))
