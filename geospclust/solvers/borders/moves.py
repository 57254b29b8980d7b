"""The two moves that improve a partition: joining regions, and moving rows across a border."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from geospclust.model.small_systems import factorise, forward
from geospclust.solvers.borders.codes import piece_cost
from geospclust.solvers.latent.evidence import Fit, Linearised, regional_weights
from geospclust.spatial.constraints import Cells, move_labels
from geospclust.spatial.links import contracted, merge, renumbered

_FEW = 60  # with no more regions than this, those that do not touch may be joined too
_PACE = 8, 0.25  # regions joined one by one; and the share of any more that one pass may join


@dataclass(frozen=True)
class Stage:
    """A partition on the way down, with its coefficients and its gain in evidence over none."""

    labels: np.ndarray
    effects: np.ndarray
    gain: float


def too_small(fill: np.ndarray, labels: np.ndarray, count: int) -> np.ndarray:
    """Which regions fall short. ``fill`` has each part's share of each least size, in its rows."""
    return np.min([np.bincount(labels, share, count) for share in fill], axis=0) < 1 - 1e-9


def _losses(
    covariance: np.ndarray, effects: np.ndarray, prior: np.ndarray, pairs: np.ndarray
) -> np.ndarray:
    """The log evidence that each pair loses as one region: the Savage-Dickey ratio."""
    (a, b), blocks = pairs, covariance.reshape(*effects.shape, *effects.shape)
    across, apart = blocks[a, :, b], effects[a] - effects[b]
    spread = blocks[a, :, a] + blocks[b, :, b] - across - across.mT
    factors = factorise(np.ascontiguousarray(spread.T))
    misfit = np.square(forward(factors, apart.T)).sum(axis=0)
    return np.log(factors.diagonal()).sum(axis=1) + (misfit - np.log(2 * prior).sum()) / 2


def _as_one(
    covariance: np.ndarray, effects: np.ndarray, prior: np.ndarray, pairs: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """The posterior once these disjoint pairs are each one region, and the log evidence lost.

    It is conditioned on each pair's being equal. That counts the pair's prior twice, so one count
    is taken out, as an observation of zero with minus the prior's variance. Together they are one
    update of low rank, and far cheaper than solving again.
    """
    terms, mean = len(prior), effects.ravel()
    a, b = (pairs[..., None] * terms + np.arange(terms)).reshape(2, -1)
    variance, kept = np.tile(prior, pairs.shape[1]), np.delete(np.arange(len(mean)), b)

    def observed(values: np.ndarray) -> np.ndarray:
        return np.concatenate([values[a] - values[b], values[a]])

    link, gap = observed(covariance), observed(mean)
    spread = observed(link.T) - np.diag(np.concatenate([0 * variance, variance]))
    spread, link = (spread + spread.T) / 2, link.take(kept, 1)  # or rounding would build up
    solved = np.linalg.solve(spread, np.column_stack([gap, link]))
    covariance = covariance.take(kept, 0).take(kept, 1)
    covariance -= link.T @ solved[:, 1:]
    lost = (gap @ solved[:, 0] + np.linalg.slogdet(spread)[1]) / 2 - np.log(variance).sum()
    return covariance, (mean[kept] - solved[:, 0] @ link).reshape(-1, terms), lost


def descent(
    model: Linearised, labels: np.ndarray, terms: int, prices: np.ndarray, fill: np.ndarray
) -> Iterator[Stage]:
    """Join regions, the most profitable first, down to two. Variances are held still.

    Regions differ in the first so many ``terms``. Only stages whose regions are all large enough
    are given, and smaller regions are joined first once few are left.
    """
    if not labels.any():
        return
    prior = model.fit.jump[:terms]
    posterior = regional_weights(*model.reduced(labels, terms), prior)
    effects = posterior.mean.numpy().reshape(-1, terms)
    covariance = posterior.covariance.numpy()
    gain = float(posterior.evidence)
    fill = np.stack([np.bincount(labels, share) for share in fill])

    def profit(owner: np.ndarray, pairs: np.ndarray, saved: np.ndarray) -> np.ndarray:
        saved = saved + piece_cost(model.sample) * (saved > 0)
        net = saved - _losses(covariance, effects, prior, pairs)
        small = too_small(fill, owner, len(effects))[pairs].any(axis=0)
        if small.any() and (len(effects) <= _FEW or net.max() <= 0):
            return np.where(small, net, -np.inf)
        return np.where((net > 0) | (net.max() <= 0), net, -np.inf)

    if not too_small(fill, np.arange(len(effects)), len(effects)).any():
        yield Stage(labels, effects, gain)
    links, prices = contracted(model.sample.links, labels, prices)
    for owner, pairs in merge(links, prices, (len(effects), 2), profit, _PACE, _FEW):
        covariance, effects, lost = _as_one(covariance, effects, prior, pairs)
        gain -= lost
        if not too_small(fill, owner, len(effects)).any():
            yield Stage(owner[labels], effects, gain)


def moved(model: Linearised, fit: Fit, block: np.ndarray, prices: np.ndarray | float) -> Fit:
    """Hand blocks of parts to neighbouring regions while the score rises. Weights are held still.

    Each ``block (parts,)`` must lie within one region. Links have one price, or one each.
    """
    sample = model.sample
    of_row = block[sample.part]
    rows = sparse.csr_array((np.ones(len(of_row)), (of_row, np.arange(len(of_row)))))

    def gain(owner: np.ndarray, movers: np.ndarray, takers: np.ndarray) -> np.ndarray:
        change = rows[movers]
        offer = np.repeat(np.arange(len(movers)), np.diff(change.indptr))
        apart = fit.effects[takers] - fit.effects[owner[movers]]
        change.data = np.vecdot(sample.terms[change.indices, : fit.terms], apart[offer])
        change = sparse.coo_array(model.innovations(sparse.csr_array(change.T)))
        values = model.innovations(model.residual(replace(fit, labels=owner[block])))[change.row]
        before = model.spread.misfit(values, change.row)
        after = model.spread.misfit(values - change.data, change.row)
        return np.bincount(change.col, before - after, len(movers))

    owner = np.zeros(block.max() + 1, dtype=np.int64)
    owner[block] = fit.labels
    prices = np.broadcast_to(prices, sample.links.shape[1])
    blocks = Cells.linked(*contracted(sample.links, block, prices), np.ones(len(owner)))
    labels = move_labels(blocks, owner, gain, 1.0, piece_cost(sample))[block]
    return replace(fit, labels=renumbered(labels), effects=fit.effects[np.unique(labels)])
