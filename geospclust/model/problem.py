"""What a solver is given."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from geospclust.model.families import Family
from geospclust.model.likelihood import Likelihood
from geospclust.model.penalties import Penalties


@dataclass(frozen=True)
class Problem:
    """Standardised rows, in double precision, on one device.

    Attributes
    ----------
    x : Tensor, (n, p)
        Covariates.
    s : Tensor, (n, 2) or (n, 3)
        Locations, centred, with a mean square of about one along each axis.
    offset : Tensor, (n,)
        A known term of the linear predictor.
    spatial_effect : bool
        Whether the model has a smooth field. Solvers get one from ``Field.of``.
    """

    x: Tensor
    s: Tensor
    offset: Tensor
    likelihood: Likelihood
    penalties: Penalties
    spatial_effect: bool = False

    @property
    def y(self) -> Tensor:
        return self.likelihood.y

    @property
    def family(self) -> Family:
        return self.likelihood.family

    def __len__(self) -> int:
        return len(self.y)

    def take(self, rows: Tensor) -> Problem:
        """Keep a uniformly drawn set of rows."""
        stands_for = self.y.new_full((len(rows),), len(self) / len(rows))
        return replace(
            self,
            x=self.x[rows],
            s=self.s[rows],
            likelihood=self.likelihood.take(rows),
            offset=self.offset[rows],
            penalties=self.penalties.take(rows, stands_for),
        )

    def sample(self, most: int, rng: np.random.Generator) -> Problem:
        """Keep at most so many rows, drawn at random."""
        if len(self) <= most:
            return self
        return self.take(self.draw(most, rng))

    def draw(self, most: int, rng: np.random.Generator) -> Tensor:
        """The positions of at most so many random rows, in order."""
        rows = np.sort(rng.choice(len(self), min(most, len(self)), replace=False))
        return torch.as_tensor(rows, device=self.y.device)


def normal(rng: np.random.Generator, like: Tensor, *shape: int) -> Tensor:
    """Draw standard normals from numpy, so that every device gets the same numbers."""
    return like.new_tensor(rng.standard_normal(shape))


def one_hot(labels: Tensor, n_regions: int) -> Tensor:
    """Turn labels ``(..., n)`` into memberships ``(..., K, n)``."""
    regions = torch.arange(n_regions, device=labels.device)
    return (labels.unsqueeze(-2) == regions[:, None]).double()
