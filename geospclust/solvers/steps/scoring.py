"""Judging a fit by rows left out, so that only a border earns credit."""

from __future__ import annotations

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from geospclust.model.hidden import soft_clip
from geospclust.model.problem import Problem
from geospclust.solvers.steps.design import Design
from geospclust.solvers.steps.experts import Estimate, fit_experts
from geospclust.solvers.steps.neighbours import Averager

# The charge on each effective degree of freedom. It is what makes one sharp step cheaper
# than the many basis functions that could imitate it.
PER_DOF = 0.75
_SHARPENING = 4  # the power of the region probabilities in a scored prediction
_SURE = 0.85  # a region probability
_NEAR, _WIDE = 8, 48  # neighbours
_NOISE_POOLING = 0.1  # how far a row's local noise is drawn towards the overall level
_MOST_SLOPES = 24
# If a field misses this much log-likelihood, the map is rough and prices are doubled.
ROUGH, _MOST_MARKUP = 20.0, 3.0


def region_price(size: Tensor) -> Tensor:
    """The log-likelihood that a region of so many rows must earn.

    A free border gains something from noise and from smooth change alone. That gain grows with
    the number of rows along it, which is about the root of the number that it encloses.
    """
    return 18 + 0.6 * size.double().sqrt()


def price(sizes: Tensor) -> float:
    """What regions of these sizes must earn over one region. The largest is free."""
    return float(region_price(sizes.sort().values[:-1]).sum())


def markup(missed: float) -> float:
    """On a map rougher than the field, any free border gains by patching what it misses."""
    return min(1 + max(missed, 0) / ROUGH, _MOST_MARKUP)


def has_core(log_prob: Tensor) -> Tensor:
    """Which regions are sure of half of their rows. One that only fades into another is drift."""
    best, labels = log_prob.max(0)
    return best.new_zeros(len(log_prob)).index_add_(0, labels, (best.exp() - _SURE).sign()) > 0


class Surroundings:
    """What each row's neighbours say of it, whatever their region."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.near, self._wide = Averager.nested(problem.s, _NEAR, _WIDE)
        self._slopes = soft_clip(problem.x.T[:_MOST_SLOPES])

    def noise(self, eta: Tensor, eta_var: Tensor, noise: Tensor) -> Tensor:
        """Each row's noise level."""
        for _ in range(2):
            value, weight = self.problem.likelihood.noise_terms(eta, eta_var, noise)
            sums = torch.stack([value * weight, weight])
            total, weight = self._wide(sums) + _NOISE_POOLING * sums.mean(1, keepdim=True)
            noise = (total / weight).clamp_min(self.problem.family.least_noise)
        return noise

    def refit(self, design: Design, member: Tensor, start: Estimate) -> Estimate:
        """Experts to be scored. Rows are weighted by their neighbours' noise.

        Weighted by their regions', a region drawn round the noisy rows would improve every expert.
        """
        own = [(member * v).sum(0) for v in (start.held_out, start.eta_var, start.noise)]
        return fit_experts(design, member, start, local_noise=self.noise(*own))

    def correction(self, eta: Tensor, eta_var: Tensor, noise: Tensor) -> Tensor:
        """Each row's residual as its neighbours' residuals predict it, in level and in slopes.

        This is smooth change too fine for any field. One set of coefficients serves the whole map,
        so a local oddity is excused only where such oddities are common.
        """
        likelihood, z = self.problem.likelihood, self._slopes
        robust_weight = likelihood.robust_weight(eta, eta_var, noise)
        pull, weight = (robust_weight * v for v in likelihood.slope(eta, noise))
        near = self.near(torch.stack([pull, weight]))
        wide = self._wide(torch.cat([torch.stack([weight, pull]), z * pull]))
        guesses = torch.cat([near[:1] / near[1], wide[1:2] / wide[0], z * wide[2:] / wide[0]])
        root = weight.sqrt()
        known = (guesses * root).T.cpu().numpy(), (pull / root).cpu().numpy()
        triangle = np.asarray(np.linalg.qr(np.column_stack(known), mode="r"))
        shares = nnls(triangle[:, :-1], triangle[:, -1], maxiter=1000)[0]
        return guesses.new_tensor(shares) @ guesses

    def scores(self, estimate: Estimate, log_prob: Tensor, corrected: bool = True) -> Tensor:
        """Each row's leave-one-out log-likelihood.

        A border should earn credit for changing the relationship and for nothing else. So this
        scores one prediction a row, since a mixture would also gain from skewed noise; sharpens
        the probabilities, since soft ones could pass for a smooth field; and takes the noise
        level and a local correction from each row's neighbours.
        """
        prob = (_SHARPENING * log_prob).softmax(0)
        eta, eta_var, noise = (
            (prob * v).sum(0) for v in (estimate.held_out, estimate.eta_var, estimate.noise)
        )
        noise = self.noise(eta, eta_var, noise)
        if corrected:
            eta = eta + self.correction(eta, eta_var, noise)
            noise = self.noise(eta, eta_var, noise)
        return self.problem.likelihood.log_density(eta, eta_var, noise)
