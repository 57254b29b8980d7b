"""The paper's three comparators. Each tunes itself on the rows that ``held`` marks."""

from __future__ import annotations

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from geospclust.model.kmeans import kmeans
from geospclust.model.problem import Problem
from geospclust.solvers.steps import dense_units as dense
from geospclust.solvers.steps.lbfgs import minimise

_DECAYS = (0.01, 0.05, 0.25, 1.25)
_RIDGES = (0.1, 1.0, 10.0)
_MOST_ROWS = 30_000


def _with_ones(columns: Tensor) -> Tensor:
    return torch.cat([columns, columns.new_ones(len(columns), 1)], dim=1)


def network(
    problem: Problem,
    columns: Tensor,
    held: Tensor,
    new: Tensor,
    width: int,
    rng: np.random.Generator,
) -> Tensor:
    """Two averaged networks on ``columns``, with their weight decay tuned; their eta at ``new``."""
    likelihood, offset = problem.likelihood.single(), problem.offset.float()
    base, noise = likelihood.intercept(offset), offset.new_tensor(problem.family.plain_noise)
    scale = problem.family.deviance_scale

    def batch(values: Tensor, count: int) -> Tensor:
        return _with_ones(values).T.float().expand(count, -1, -1).contiguous()

    def train(rows: Tensor, decay: Tensor, steps: int) -> Tensor:
        inputs, known = batch(columns[rows], len(decay)), base + offset[rows]
        seen = likelihood.take(rows)

        def misfit(found: Tensor) -> tuple[Tensor, Tensor]:
            eta = found + known
            return seen.deviance(eta).sum(1) / (2 * scale), -seen.slope(eta, noise)[0]

        start = dense.random_networks(inputs, width, rng)
        start[:, width * inputs.shape[1] :] *= 0.1
        return minimise(dense.objective(inputs, misfit, decay[:, None]), start, steps, 0.02)

    decay = offset.new_tensor(_DECAYS)
    if held.any() and not held.all():
        found = dense.output(train(~held, decay, 300), batch(columns[held], len(decay)))
        decay = decay[
            likelihood.take(held).deviance(found + base + offset[held]).sum(1).argmin(), None
        ]
    flat = train(torch.ones_like(held), decay[-1:].repeat(2), 600)
    return (dense.output(flat, batch(new, 2)).mean(0) + base).double()


def global_network(
    problem: Problem, held: Tensor, x: Tensor, s: Tensor, rng: np.random.Generator
) -> Tensor:
    """One network on location and covariates."""
    rows = problem.draw(_MOST_ROWS, rng)
    problem = problem.take(rows)
    # Stretched coordinates let the same weight decay draw finer detail on the map.
    columns, new = torch.cat([problem.x, 2 * problem.s], dim=1), torch.cat([x, 2 * s], dim=1)
    return network(problem, columns, held[rows], new, 40, rng)


def networks_by_label(
    problem: Problem,
    held: Tensor,
    labels: Tensor,
    x: Tensor,
    new_labels: Tensor,
    rng: np.random.Generator,
) -> Tensor:
    """One network on the covariates for each given region."""
    eta = x.new_zeros(len(x))
    for k in labels.unique():
        rows = (labels == k).nonzero()[:, 0]
        rows = rows[rng.permutation(len(rows))[:_MOST_ROWS]]
        part = problem.take(rows)
        eta[new_labels == k] = network(part, part.x, held[rows], x[new_labels == k], 20, rng)
    return eta


def kmeans_labels(
    problem: Problem, s: Tensor, count: int, rng: np.random.Generator
) -> tuple[Tensor, Tensor]:
    """Regions from the locations alone: of the problem's rows, and of the places ``s``."""
    centres, labels = kmeans(problem.s, count, rng)
    return labels, torch.cdist(s, centres).argmin(1)


def _local_fits(problem: Problem, x: Tensor, s: Tensor, count: int, ridges: Tensor) -> Tensor:
    """GWR predictions, ``(ridges, n)``. The Gaussian kernel spans the ``count`` nearest rows."""
    family, columns = problem.family, _with_ones(problem.x)
    noise, base = x.new_tensor(family.plain_noise), problem.likelihood.intercept(problem.offset)
    shrink = torch.diag_embed(ridges[:, None] * x.new_tensor([1.0] * x.shape[1] + [1e-3]))[:, None]
    tree, out = KDTree(problem.s.cpu().numpy()), []
    step = max(2_000_000 // (count * columns.shape[1]), 1)
    for some_x, some_s in zip(x.split(step), s.split(step), strict=True):
        distance, index = (
            torch.as_tensor(a, device=x.device) for a in tree.query(some_s.cpu().numpy(), count)
        )
        kernel = (-3 * (distance / distance[:, -1:].clamp_min(1e-9)).square()).exp()
        near, known = columns[index], base + problem.offset[index]
        eta = known[None]
        for _ in range(3 * family.passes - 2):
            score, information = problem.likelihood.take(index).slope(eta, noise)
            weighted = near.mT * (kernel * information)[..., None, :]
            working = (eta - known + score / information)[..., None]
            slopes = torch.linalg.solve(weighted @ near + shrink, weighted @ working)
            eta = eta + ((near @ slopes)[..., 0] + known - eta).clamp(
                -family.max_step, family.max_step
            )
        out.append(base + (slopes[..., 0] * _with_ones(some_x)).sum(-1))
    return torch.cat(out, dim=1)


def gwr(problem: Problem, held: Tensor, x: Tensor, s: Tensor, rng: np.random.Generator) -> Tensor:
    """Ridge-regularised GWR, with its neighbourhood size and its ridge tuned.

    It is not mgwr's, which took 40 times as long to predict a simulation of 1,200 rows, no better.
    """
    train, test = (
        problem.take((~held).nonzero()[:, 0]),
        problem.take(held.nonzero()[:, 0]).sample(1000, rng),
    )
    counts = sorted({min(2**power, len(train)) for power in range(5, 12)})
    ridges = x.new_tensor(_RIDGES)
    eta = torch.stack([_local_fits(train, test.x, test.s, count, ridges) for count in counts])
    loss = test.likelihood.deviance(eta + test.offset).sum(-1)
    size, ridge = divmod(int(loss.argmin()), len(ridges))
    return _local_fits(problem, x, s, counts[size], ridges[ridge, None])[0]
