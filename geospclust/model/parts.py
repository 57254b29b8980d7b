"""Splitting the linear predictor among the columns of ``x``.

A unit of one column goes to that column. A product is split by Shapley's rule. A dense unit is
split by integrated gradients from some reference rows, which is Shapley's rule for inputs that move
continuously, and agrees with it wherever the units add up to a function without interactions.
"""

from __future__ import annotations

import torch
from torch import Tensor

from geospclust.model.fields import term_values
from geospclust.model.hidden import DENSE, PRODUCT, Hidden, soft_clip
from geospclust.model.network import Network

_REFERENCES = 16  # rows; the cost grows with their number


def _of_dense(hidden: Hidden, weight: Tensor, x: Tensor, references: Tensor) -> Tensor:
    """``weight`` is each row's on each dense unit, ``(H, n)``. Returns ``(p, n)``."""
    x, references, slopes = (v[:, : hidden.covariates] for v in (x, references, hidden.dense))
    run = (slopes @ x.T)[:, None] - (slopes @ references.T)[..., None]
    secant = hidden.dense_units(x)[:, None] - hidden.dense_units(references)[..., None]
    secant = secant.div_(run.masked_fill_(run.abs() < 1e-9, torch.inf)).mul_(weight[:, None])
    start = (slopes[:, None] * references).flatten(0, 1).T @ secant.flatten(0, 1)
    return (slopes.T @ secant.sum(1) * x.T - start) / len(references)


def of_experts(hidden: Hidden, weight: Tensor, x: Tensor, background: Tensor) -> Tensor:
    """Each column's part, ``(p, n)``, up to a constant. Each row has its ``weight``, ``(D, n)``."""
    group, kind = hidden.layout()
    reads, kind = hidden.reads()[group].to(x), kind[group]
    each = (reads / reads.sum(1, keepdim=True).clamp_min(1)) * (kind != DENSE)[:, None]
    parts = each.T @ (hidden(x) * weight)
    (first, second), bounded, means = hidden.pairs, soft_clip(x.T), soft_clip(background).mean(0)
    lean = bounded[first] * means[second, None] - bounded[second] * means[first, None]
    lean *= weight[kind == PRODUCT] / 2
    parts.index_add_(0, first, lean).index_add_(0, second, -lean)
    if len(hidden.dense):
        references = background[:: max(len(background) // _REFERENCES, 1)][:_REFERENCES]
        parts[: hidden.covariates] += _of_dense(hidden, weight[kind == DENSE], x, references)
    return parts


def of_slopes(network: Network, x: Tensor, s: Tensor, background: Tensor) -> Tensor:
    """What each column adds through the effects that drift, against the background's values."""
    parts, field = x.new_zeros(x.shape[1], len(x)), network.field
    if field is None or not len(field.sizes):
        return parts
    values = term_values(field.terms, x) - term_values(field.terms, background).mean(1, True)
    half = values * field.surfaces(network.posterior.shared, s)[1:] / 2
    covariate, _, partner = field.terms
    return parts.index_add_(0, covariate, half).index_add_(
        0, partner.where(partner >= 0, covariate), half
    )
