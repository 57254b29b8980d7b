"""How the levels of regions that differ in nothing else stand to the average."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import stats
from scipy.spatial import KDTree

from geospclust.pipeline.result import Result, precision

_Z = stats.norm.ppf(0.975)
_ROWS_PER_BLOCK = 16


def _block_variance(score: np.ndarray, site: np.ndarray) -> float:
    """The variance of a sum of scores, from runs of neighbouring places taken as independent."""
    place = np.unique(site, return_inverse=True)[1]
    block = place // max(round(_ROWS_PER_BLOCK * (place.max() + 1) / len(site)), 1)
    totals = np.bincount(block, score - score.mean())
    return float(totals @ totals * len(totals) / max(len(totals) - 1, 1))


def relativities(result: Result) -> pd.DataFrame:
    """``relativity``, with 95% bounds ``rel_lower`` and ``rel_upper``, against the average level.

    It is a factor under a log or logit link, or if the command line took the response's log, and
    otherwise a difference. The bounds take the regions as given.
    """
    predictor, rows = result.predictor, result.rows
    family, used = predictor.family, rows.used
    labels, mass = result.labels[used], precision(family, rows)[used]
    share = np.bincount(
        labels, mass * np.exp(rows.offset[used] * family.log_link), predictor.n_regions
    )
    level = predictor.network.posterior.weight[:, 0].cpu().numpy() * predictor.response.scale
    # The mean's slope in the linear predictor, under each family's link.
    mean, is_gaussian = result.fitted[used], family.name == "gaussian"
    gain = mean if family.log_link else family.variance(mean)
    weight = mass * gain**2 / np.maximum(family.variance(mean), 1e-12)
    score = weight * (rows.observed[used] - mean) / np.maximum(gain, 1e-12)
    # The leaves of a k-d tree put the places in an order that keeps neighbours together.
    places, site = np.unique(result.used_metres, axis=0, return_inverse=True)
    site = np.argsort(KDTree(places).indices)[site.ravel()]
    dispersion = np.sum(score**2 / np.maximum(weight, 1e-300)) / max(
        len(score) - predictor.network.dof, 1
    )
    variance = np.full(len(level), np.inf)
    for k in np.unique(labels):
        inside = labels == k
        information = weight[inside].sum()
        variance[k] = (
            max(_block_variance(score[inside], site[inside]), dispersion * information)
            / information**2
        )
    share = share / share.sum()
    others = share**2 @ np.where(share > 0, variance, 0)
    error = np.sqrt(variance * (1 - 2 * share) + others)
    level = level - share @ level
    found = np.column_stack([level, level - _Z * error, level + _Z * error])
    is_factor = not is_gaussian or result.source.get("log_target")
    return pd.DataFrame(
        np.exp(found) if is_factor else found, columns=["relativity", "rel_lower", "rel_upper"]
    )
