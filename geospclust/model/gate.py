"""The gate: from location to region probabilities, by small networks and local votes."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from geospclust.model.problem import normal
from geospclust.model.votes import Votes, floored
from geospclust.parallel import in_parallel

_CHUNK = 3000


def gate_inputs(s: Tensor) -> Tensor:
    """Stack 1, the coordinates and the squared radius, as ``(d + 2, n)``.

    With the squared radius a hidden unit can cut along a circle as well as a line, so an
    enclave costs one unit.
    """
    ones = s.new_ones(len(s), 1)
    return torch.cat([ones, s, s.square().sum(1, keepdim=True) / 2 - 1], dim=1).T.contiguous()


@dataclass(frozen=True)
class Gate:
    """``M`` networks with one hidden layer, in single precision.

    Attributes
    ----------
    inner : Tensor, (M, H, d + 2)
        Weights on ``gate_inputs``.
    outer : Tensor, (M, K, H + 1)
        Output weights; the last is the bias.
    activation : {"tanh", "relu"}
    votes : Votes, optional
        Present where borders are too intricate for the networks.
    """

    inner: Tensor
    outer: Tensor
    activation: str = "tanh"
    votes: Votes | None = None

    @classmethod
    def of_votes(cls, votes: Votes) -> Gate:
        """A gate whose networks have no say."""
        like, axes = votes.scores, votes.places.shape[1]
        return cls(like.new_zeros(1, 1, axes + 2), like.new_zeros(1, len(like), 2), votes=votes)

    @classmethod
    def random(
        cls, s: Tensor, n_regions: int, members: int, width: int, rng: np.random.Generator
    ) -> Gate:
        """Start with straight cuts, each through one of the locations."""
        like = s[:1].float()
        slope = 0.7 * normal(rng, like, members, width, s.shape[1])
        through = s[rng.integers(len(s), size=(members, width)).tolist(), :].float()
        bias = -(slope * through).sum(-1, keepdim=True)
        inner = torch.cat([bias, slope, torch.zeros_like(bias)], dim=-1)
        return cls(inner, 0.1 * normal(rng, like, members, n_regions, width + 1))

    @property
    def n_regions(self) -> int:
        return self.outer.shape[1]

    def logits(self, inputs: Tensor) -> Tensor:
        """Each member's scores, ``(M, K, n)``."""
        if self.activation == "relu":
            hidden = (self.inner @ inputs).relu()
        else:  # tanh, by way of the faster sigmoid
            hidden = (2 * self.inner @ inputs).sigmoid_().mul_(2).sub_(1)
        return torch.baddbmm(self.outer[..., -1:], self.outer[..., :-1], hidden)

    def log_prob(self, s: Tensor) -> Tensor:
        """Each region's log probability, ``(K, n)``."""
        if self.votes is None:
            return self.smooth_log_prob(s)
        scores, weight = self.votes(s), self.votes.network_weight
        if weight:
            scores += weight * floored(self.smooth_log_prob(s))
        return scores.log_softmax(0)

    def smooth_log_prob(self, s: Tensor) -> Tensor:
        """Log of the members' mean probabilities, ``(K, n)``.

        Double precision keeps a place's region the same whichever rows come with it.
        """
        exact = replace(self, inner=self.inner.double(), outer=self.outer.double())
        parts = in_parallel(
            lambda part: exact.logits(gate_inputs(part)).log_softmax(1).logsumexp(0),
            s.split(_CHUNK),
        )
        return torch.cat(parts, dim=1) - np.log(len(self.inner))

    def select(self, regions: Tensor) -> Gate:
        """Keep these regions, in this order."""
        votes = self.votes and self.votes.select(regions)
        return replace(self, outer=self.outer[:, regions], votes=votes)

    def flatten(self) -> Tensor:
        """Each member's weights as one row."""
        return torch.cat([self.inner.flatten(1), self.outer.flatten(1)], dim=1)

    def unflatten(self, flat: Tensor) -> Gate:
        """A gate of this shape with other weights."""
        inner, outer = flat.split([self.inner[0].numel(), self.outer[0].numel()], dim=1)
        return replace(
            self, inner=inner.reshape(self.inner.shape), outer=outer.reshape(self.outer.shape)
        )
