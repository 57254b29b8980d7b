"""Fitting the gate: where the borders go, given how well each expert fits each row.

Its networks are tiny, so their loss and gradient are worked out in numpy, on the CPU.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from geospclust.model.gate import Gate, gate_inputs
from geospclust.model.problem import Problem
from geospclust.parallel import in_parallel
from geospclust.solvers.steps.lbfgs import ArrayObjective, descend

# Weight decay. Heavy on the hidden layer and light on the output makes borders smooth in
# their course but sharp across.
_INNER, _BIAS, _OUTER = 0.7, 0.02, 0.003
_TOLERANCE = 0.05
_EMPTY_GRID, _EMPTY_WEIGHT = 30, 0.3  # a grid point in an empty place counts as this much of a row
_MOST_ROWS = 10_000  # beyond this the gate sees a sample, drawn mostly along the borders
_SHARED_ROWS = 5000
_INTERIOR_SHARE = 0.15  # what a row far from any border adds to its chance of being sampled
_LEAST_LIKELIHOOD = 1e-4  # relative to the best expert's, so that no single row can move a border


def weight_decay(gate: Gate) -> Tensor:
    """The weight decay of each of a member's parameters."""
    inner = torch.full_like(gate.inner[0], _INNER)
    inner[:, 0] = _BIAS
    return torch.cat([inner.flatten(), torch.full_like(gate.outer[0], _OUTER).flatten()])


def _array(values: Tensor, gate: Gate) -> np.ndarray:
    """In the precision of the gate's weights."""
    return values.to(gate.inner.dtype).contiguous().cpu().numpy()


def _tanh(values: np.ndarray, out: np.ndarray) -> None:
    """In double precision, torch takes less than half of numpy's time."""
    if values.dtype == np.float64:
        torch.tanh(torch.from_numpy(values), out=torch.from_numpy(out))
    else:
        np.tanh(values, out=out)


def objective(gate: Gate, s: Tensor, misfit: ArrayObjective) -> ArrayObjective:
    """Each member's loss and gradient, for a ``misfit`` of its probabilities, with decay."""
    inputs, decay = _array(gate_inputs(s), gate), _array(weight_decay(gate), gate)
    members, width, size = gate.inner.shape
    across = np.ascontiguousarray(inputs.T)
    # The last row of each member's units is a constant, for the output's bias.
    hidden = np.ones((members, width + 1, len(s)), inputs.dtype)
    units, work = hidden[:, :-1], np.empty((2, members, width, len(s)), inputs.dtype)

    def loss(flat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        inner = flat[:, : width * size].reshape(members, width, size)
        outer = flat[:, width * size :].reshape(members, -1, width + 1)
        _tanh(np.matmul(inner, inputs, out=work[0]), units)
        prob = outer @ hidden
        prob -= prob.max(axis=1, keepdims=True)
        # The floor keeps denormal numbers, which are very slow, out of the products.
        np.exp(np.maximum(prob, -20, out=prob), out=prob)
        prob /= prob.sum(axis=1, keepdims=True)
        value, slope = misfit(prob)
        slope -= np.einsum("mkn,mkn->mn", slope, prob)[:, None]
        slope *= prob
        by_hidden = np.matmul(outer[..., :-1].mT, slope, out=work[0])
        by_hidden *= np.subtract(1, np.square(units, out=work[1]), out=work[1])
        parts = [
            (by_hidden @ across).reshape(members, -1),
            (slope @ hidden.mT).reshape(members, -1),
        ]
        shrink = flat * decay
        return value + np.vecdot(flat, shrink) / 2, np.hstack(parts) + shrink

    return loss


def _fitted(gate: Gate, s: Tensor, misfit: ArrayObjective, steps: int, tolerance: float) -> Gate:
    """With many rows the members are fitted in two teams, which can have a core each."""
    members = torch.arange(len(gate.inner), device=gate.inner.device)
    teams = members.chunk(2 if len(s) >= _SHARED_ROWS else 1)

    def fit(team: Tensor) -> np.ndarray:
        some = replace(gate, inner=gate.inner[team], outer=gate.outer[team])
        start = _array(some.flatten(), gate)
        is_exact = start.dtype == np.float64  # as a gate is whose score may decide a verdict
        return descend(objective(some, s, misfit), start, steps, tolerance, repeatable=is_exact)

    return gate.unflatten(gate.inner.new_tensor(np.vstack(in_parallel(fit, teams))))


def _cross_entropy(target: np.ndarray) -> ArrayObjective:
    return lambda prob: (-np.log(prob).reshape(len(prob), -1) @ target.ravel(), -target / prob)


def _with_empty_places(
    gate: Gate, s: Tensor, misfit: ArrayObjective, known: Tensor, member: Tensor
) -> tuple[Tensor, ArrayObjective]:
    """Add a faint pull, in places with no rows, towards the region of the nearest rows.

    Nothing else holds the gate there, and it would invent regions in the empty parts of a map.
    """
    if known.shape[1] > 2 or len(known) < 3:
        return s, misfit
    places = known.cpu().numpy()[:: len(known) // 20_000 + 1]
    low, high = places.min(axis=0), places.max(axis=0)
    grid = np.stack(np.meshgrid(*np.linspace(low, high, _EMPTY_GRID).T), axis=-1).reshape(-1, 2)
    distance, near = KDTree(places).query(grid, 3)
    empty = distance[:, 0] > (high - low).max() * max(2 / len(places) ** 0.5, 0.02)
    if not empty.any():
        return s, misfit
    pull = _cross_entropy(
        _array(_EMPTY_WEIGHT * member[:, :: len(known) // 20_000 + 1][:, near[empty]].mean(2), gate)
    )

    def both(prob: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (value, slope), (more, further) = misfit(prob[..., : len(s)]), pull(prob[..., len(s) :])
        return value + more, np.concatenate([slope, further], axis=2)

    return torch.cat([s, s.new_tensor(grid[empty])]), both


def fit_to_memberships(gate: Gate, s: Tensor, member: Tensor, steps: int) -> Gate:
    """Fit the gate to given memberships by cross-entropy.

    The marginal likelihood has no gradient where the gate is confidently wrong, so a new
    gate learns the rough shapes this way first.
    """
    loss = _with_empty_places(gate, s, _cross_entropy(_array(member, gate)), s, member)
    return _fitted(gate, *loss, steps, 10 * _TOLERANCE)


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
    log_prob: Tensor | None = None,
) -> Gate:
    """Maximise the penalised marginal likelihood, with the experts held fixed.

    ``log_prob`` is the gate's at the rows, if that is known already.
    """
    log_prob = gate.log_prob(problem.s) if log_prob is None else log_prob
    n, s, penalties = len(problem), problem.s, problem.penalties
    likelihood = (log_density - log_density.amax(0)).exp() + _LEAST_LIKELIHOOD
    stands_for = torch.ones_like(problem.y)
    most = max(_MOST_ROWS, int(40 * n**0.5))
    if n > most:
        rows, stands_for = _informative_rows(log_prob, likelihood, most, rng)
        s, likelihood, penalties = s[rows], likelihood[:, rows], penalties.take(rows, stands_for)
    fits, counts = _array(likelihood, gate), _array(stands_for, gate)
    share, weighted = counts / counts.sum(), fits * counts

    def misfit(prob: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mixture = np.einsum("mkn,kn->mn", prob, fits)
        penalty, slope = penalties.with_gradient(prob, share)
        slope *= n
        slope -= weighted / mixture[:, None]
        return n * penalty - np.log(mixture) @ counts, slope

    loss = _with_empty_places(gate, s, misfit, problem.s, log_prob.exp())
    return _fitted(gate, *loss, steps, _TOLERANCE)
