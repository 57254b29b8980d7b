"""Each numeric covariate's effect from place to place: the maps that GWR gives."""

from __future__ import annotations

import numpy as np
import pandas as pd
import torch

from geospclust.diagnostics import effects
from geospclust.diagnostics.companion import Companion
from geospclust.diagnostics.contrasts import moments, of_terms, own_columns
from geospclust.inputs.encoding import Numeric
from geospclust.pipeline.result import Result

_CHUNK = 4096
TAILS = (0.05, 0.95)  # of the places; those beyond set no range


def visible_change(values: np.ndarray, errors: np.ndarray) -> float:
    """How far a map of an effect ranges beyond its margin of error."""
    return float(np.ptp(np.nanquantile(values, TAILS)) - 2 * np.nanmedian(errors))


def _column_names(names: list[str]) -> list[str]:
    """``NAME`` and ``NAME_se`` for each. A covariate called ``a_se`` keeps its name."""
    columns = []
    for name in names:
        error = f"{name}_se"
        while error in names:
            error += "_1"
        columns += [name, error]
    return columns


def local_effects(
    result: Result, companion: Companion, table: pd.DataFrame, xy: np.ndarray, labels: np.ndarray
) -> pd.DataFrame:
    """The effect per unit at each place: its region's average slope, plus the slope field there.

    ``table`` holds the regions' sensitivities, which are the answer where no slope drifts.
    """
    predictor = result.predictor
    network, codings = predictor.network, predictor.encoder.codings
    numeric = [j for j, coding in enumerate(codings) if isinstance(coding, Numeric)]
    field, posterior = network.field, network.posterior
    if field is None or not len(field.sizes):
        field, posterior = companion.design.field, companion.estimate.posterior
    found = np.full((len(xy), len(numeric), 2), np.nan)
    for k in np.unique(labels[labels >= 0]):
        rows, average = (
            np.flatnonzero(labels == k),
            table[(table["region"] == k) & table["contrast"].isna()],
        )
        if not len(average):
            continue
        found[rows] = average[["per_unit", "per_unit_se"]].to_numpy(float)
        if field is None or not len(field.sizes):
            continue
        slopes = [effects.slope(result, effects.averaged_rows(result, k, j), j)[0] for j in numeric]
        own, (surface, function) = own_columns(network, slopes), field.layout
        by_surface = torch.stack([v.mean(1) for v in of_terms(field, slopes)], dim=1)[surface]
        for start in range(0, len(rows), _CHUNK):
            some = rows[start : start + _CHUNK]
            basis = field.basis(predictor.tensor(predictor.projection.standard(xy[some])))
            for position in by_surface.abs().amax(0).nonzero()[:, 0].tolist():
                used = by_surface[:, position].nonzero()[:, 0]
                shared = basis[function[used]] * by_surface[used, position, None]
                columns = own[:, position, None].expand(-1, len(some))
                mean, variance = moments(posterior.with_columns(used), k, columns, shared)
                both = torch.stack([mean, variance.sqrt()], dim=1) * predictor.response.scale
                found[some, position] = both.cpu().numpy()
    names = _column_names([codings[j].name for j in numeric])
    return pd.DataFrame(found.reshape(len(xy), len(names)), columns=names)
