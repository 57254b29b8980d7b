"""Fitting the gate: where the borders go, given how well each expert fits each row."""

from __future__ import annotations

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from geospclust.model.gate import Gate, gate_inputs
from geospclust.model.problem import Problem
from geospclust.solvers.steps.lbfgs import Misfit, Objective, minimise

# Weight decay. Heavy on the hidden layer and light on the output makes borders smooth in
# their course but sharp across.
_INNER, _BIAS, _OUTER = 0.7, 0.02, 0.003
_TOLERANCE = 0.05
_EMPTY_GRID, _EMPTY_WEIGHT = 30, 0.3  # a grid point in an empty place counts as this much of a row
_MOST_ROWS = 10_000  # beyond this the gate sees a sample, drawn mostly along the borders
_INTERIOR_SHARE = 0.15  # what a row far from any border adds to its chance of being sampled
_LEAST_LIKELIHOOD = 1e-4  # relative to the best expert's, so that no single row can move a border


def _decay(gate: Gate) -> Tensor:
    """The weight decay of each of a member's parameters."""
    inner = torch.full_like(gate.inner[0], _INNER)
    inner[:, 0] = _BIAS
    return torch.cat([inner.flatten(), torch.full_like(gate.outer[0], _OUTER).flatten()])


def complexity(gate: Gate) -> float:
    """Minus the log prior of the gate's weights, averaged over its members."""
    return float((gate.flatten().square() @ _decay(gate)).mean() / 2)


def objective(gate: Gate, s: Tensor, misfit: Misfit) -> Objective:
    """Each member's loss and gradient, for a ``misfit`` of its probabilities, with decay."""
    inputs, decay = gate_inputs(s).float(), _decay(gate)
    members, width, _ = gate.inner.shape
    # tanh(a) = 2 sigmoid(2a) - 1, and the sigmoid is several times faster.
    doubled, across = 2 * inputs, 4 * inputs.T.contiguous()

    def loss(flat: Tensor) -> tuple[Tensor, Tensor]:
        trial = gate.unflatten(flat)
        outer, bias = trial.outer[..., :-1], trial.outer[..., -1:]
        hidden = (trial.inner.reshape(members * width, -1) @ doubled).clamp_(-20, 20).sigmoid_()
        hidden = hidden.view(members, width, -1)
        logits = torch.baddbmm(bias - outer.sum(2, keepdim=True), outer, hidden, alpha=2)
        # The floor keeps denormal numbers, which are very slow, out of the products.
        prob = logits.sub_(logits.amax(1, keepdim=True)).clamp_min_(-20).exp_()
        prob /= prob.sum(1, keepdim=True)
        value, slope = misfit(prob)
        slope = slope.sub_((slope * prob).sum(1, keepdim=True)).mul_(prob)
        by_bias = slope.sum(2, keepdim=True)
        by_outer = torch.baddbmm(by_bias, slope, hidden.mT, beta=-1, alpha=2)
        by_hidden = (outer.mT @ slope).mul_(hidden.addcmul_(hidden, hidden, value=-1))
        by_inner = by_hidden.view(members * width, -1) @ across
        gradient = torch.cat(
            [by_inner.view(members, -1), torch.cat([by_outer, by_bias], 2).flatten(1)], 1
        )
        shrink = flat * decay
        return value + (flat * shrink).sum(1) / 2, gradient.add_(shrink)

    return loss


def _with_empty_places(
    gate: Gate, s: Tensor, misfit: Misfit, known: Tensor, member: Tensor
) -> Objective:
    """Add a faint pull, in places with no rows, towards the region of the nearest rows.

    Nothing else holds the gate there, and it would invent regions in the empty parts of a map.
    """
    if known.shape[1] > 2 or len(known) < 3:
        return objective(gate, s, misfit)
    places = known.cpu().numpy()[:: len(known) // 20_000 + 1]
    low, high = places.min(axis=0), places.max(axis=0)
    grid = np.stack(np.meshgrid(*np.linspace(low, high, _EMPTY_GRID).T), axis=-1).reshape(-1, 2)
    distance, near = KDTree(places).query(grid, 3)
    empty = distance[:, 0] > (high - low).max() * max(2 / len(places) ** 0.5, 0.02)
    if not empty.any():
        return objective(gate, s, misfit)
    target = -_EMPTY_WEIGHT * member[:, :: len(known) // 20_000 + 1][:, near[empty]].mean(2).float()

    def both(prob: Tensor) -> tuple[Tensor, Tensor]:
        real, unsampled = prob.split([len(s), target.shape[1]], dim=2)
        value, slope = misfit(real.contiguous())
        return value + (unsampled.log() * target).sum((1, 2)), torch.cat(
            [slope, target / unsampled], dim=2
        )

    return objective(gate, torch.cat([s, s.new_tensor(grid[empty])]), both)


def fit_to_memberships(gate: Gate, s: Tensor, member: Tensor, steps: int) -> Gate:
    """Fit the gate to given memberships by cross-entropy.

    The marginal likelihood has no gradient where the gate is confidently wrong, so a new
    gate learns the rough shapes this way first.
    """
    target = -member.float()

    def misfit(prob: Tensor) -> tuple[Tensor, Tensor]:
        return (prob.log() * target).sum((1, 2)), target / prob

    loss = _with_empty_places(gate, s, misfit, s, member)
    return gate.unflatten(minimise(loss, gate.flatten(), steps, 10 * _TOLERANCE))


def _informative_rows(
    log_prob: Tensor, likelihood: Tensor, most: int, rng: np.random.Generator
) -> tuple[Tensor, Tensor]:
    """Sample the rows that can move a border, and say how many rows each stands for."""
    best, region = log_prob.max(0)
    unsure = (1 - best.exp()).clamp_min(0).sqrt()
    misfit = 1 - likelihood.gather(0, region[None])[0]
    interest = (unsure * (1 + 2 * misfit)).cpu().numpy()
    interest = interest + _INTERIOR_SHARE * interest.mean() + 1e-9
    chance = interest
    for _ in range(20):
        chance = np.minimum(chance * most / chance.sum(), 1)
    rows = np.flatnonzero(rng.random(len(chance)) < chance)
    return torch.as_tensor(rows, device=best.device), best.new_tensor(1 / chance[rows])


def fit_gate(
    gate: Gate,
    problem: Problem,
    log_density: Tensor,
    steps: int,
    rng: np.random.Generator,
) -> Gate:
    """Maximise the penalised marginal likelihood, with the experts held fixed."""
    log_prob = gate.log_prob(problem.s)
    n, s, penalties = len(problem), problem.s, problem.penalties
    likelihood = (log_density - log_density.amax(0)).exp() + _LEAST_LIKELIHOOD
    stands_for = torch.ones_like(problem.y)
    most = max(_MOST_ROWS, int(40 * n**0.5))
    if n > most:
        rows, stands_for = _informative_rows(log_prob, likelihood, most, rng)
        s, likelihood, penalties = s[rows], likelihood[:, rows], penalties.take(rows, stands_for)
    likelihood, stands_for = likelihood.float(), stands_for.float()
    share, weighted = stands_for / stands_for.sum(), -likelihood * stands_for

    def misfit(prob: Tensor) -> tuple[Tensor, Tensor]:
        mixture = (prob * likelihood).sum(1)
        penalty, slope = penalties.with_gradient(prob, share)
        value = n * penalty - mixture.log() @ stands_for
        return value, slope.mul_(n).addcdiv_(weighted, mixture[:, None])

    loss = _with_empty_places(gate, s, misfit, problem.s, log_prob.exp())
    return gate.unflatten(minimise(loss, gate.flatten(), steps, _TOLERANCE))
