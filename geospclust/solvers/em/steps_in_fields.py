"""Starts from a fitted field: a border that it has smoothed over is where it is steepest."""

from __future__ import annotations

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import spsolve
from torch import Tensor

from geospclust.model.fields import term_values
from geospclust.model.problem import one_hot
from geospclust.solvers.steps.design import Design
from geospclust.solvers.steps.experts import Estimate
from geospclust.solvers.steps.neighbours import nearest
from geospclust.spatial.nearest import nearest_others

_NODES, _EDGES = 1200, 6
_STEEP = 2.0  # times the median gradient, at which a slope is half counted as a step
_HEIGHTS = (0.2, 0.35, 0.5, 0.65, 0.8)  # where a surface is cut, between its ends
_PROMISING = 4.0  # the score statistic below which a cut is not worth a fit
_FEWEST_ROWS = 10


def _steep_parts(places: np.ndarray, surfaces: np.ndarray) -> np.ndarray:
    """The surfaces, ``(q, n)``, rebuilt from their steep gradients alone."""
    n = len(places)
    distance, near = nearest_others(places, min(_EDGES, n - 1))
    rise = surfaces[:, near] - surfaces[..., None]
    gradient = (rise**2).sum(2) / np.maximum((distance**2).sum(1), 1e-12)
    steepness = (gradient / (_STEEP**2 * np.median(gradient, axis=1, keepdims=True) + 1e-30)) ** 2
    kept = rise * (steepness / (1 + steepness))[..., None]
    nodes = sparse.eye_array(n, format="csr")
    difference = nodes[near.ravel()] - nodes[np.arange(n).repeat(near.shape[1])]
    laplacian = sparse.csc_array(difference.T @ difference + 1e-6 * nodes)
    return spsolve(laplacian, difference.T @ kept.reshape(len(kept), -1).T).reshape(n, -1).T


def split_at_step(design: Design, estimate: Estimate, member: Tensor) -> Tensor | None:
    """Memberships with one more region, cut along the contour that most needs a jump."""
    problem, field, posterior = design.problem, design.field, estimate.posterior
    assert field is not None
    surfaces = field.surfaces(posterior.shared, problem.s)
    nodes = problem.sites.places[:: -(-len(problem.sites) // _NODES)]
    known = nodes.cpu().numpy(), field.surfaces(posterior.shared, nodes).cpu().numpy()
    steep = surfaces.new_tensor(_steep_parts(*known))[:, nearest(nodes, problem.s)]
    shapes = torch.cat([surfaces, steep]).float()
    terms = torch.cat([torch.ones_like(problem.y)[None], term_values(field.terms, problem.x)])
    terms = terms.repeat(2, 1).repeat_interleave(len(_HEIGHTS), dim=0).float()
    own, shared = design.columns()
    robust_weight = problem.likelihood.robust_weight(
        estimate.held_out, estimate.eta_var, estimate.noise
    )
    pull, weight = (
        (robust_weight * v).float() for v in problem.likelihood.slope(estimate.eta, estimate.noise)
    )
    labels, best, found = member.argmax(0), _PROMISING, None
    for k in range(len(member)):
        rows = (labels == k).nonzero()[:, 0]
        if len(rows) < 2 * _FEWEST_ROWS:
            continue
        inside = shapes[:, rows]
        low, high = inside.quantile(inside.new_tensor([0.02, 0.98]), dim=1)[..., None]
        cuts = low + (high - low) * inside.new_tensor(_HEIGHTS)
        above = (inside[:, None] > cuts[..., None]).flatten(0, 1)
        step = above * terms[:, rows]
        weighted = (step * weight[k, rows]).T
        overlap = (columns[:, rows].float() @ weighted for columns in (own, shared))
        explained = posterior.eta_var(*(v.double() for v in overlap))[k]
        left = ((step * weighted.T).sum(1) - explained).clamp_min(1e-6)
        statistic = (step @ pull[k, rows]).square() / left
        statistic *= torch.minimum(above.sum(1), (~above).sum(1)) >= _FEWEST_ROWS
        if statistic.max() > best:
            best, found = float(statistic.max()), rows[above[statistic.argmax()]]
    if found is None:
        return None
    return one_hot(labels.index_fill(0, found, len(member)), len(member) + 1)
