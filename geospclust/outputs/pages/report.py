"""The one-page HTML report."""

from __future__ import annotations

import io
import re
import warnings
from pathlib import Path

import matplotlib
import pandas as pd
from matplotlib.figure import Figure

from geospclust.diagnostics import effects
from geospclust.diagnostics.findings import Findings
from geospclust.diagnostics.summary import summarise
from geospclust.diagnostics.wording import number
from geospclust.outputs.atomic import replacing
from geospclust.outputs.colours import region_colour
from geospclust.outputs.pages.picture import picture
from geospclust.outputs.pages.plots import effect_names, plot
from geospclust.outputs.pages.view import view_of
from geospclust.outputs.pages.webmap import explore
from geospclust.outputs.templating import TEMPLATES

_MOST_CURVES = 6


def _svg(
    findings: Findings,
    kind: str,
    feature: str | None = None,
    size: tuple[float, float] = (4.8, 3.8),
) -> str:
    """A figure whose text is left to the browser, which has fonts for every script."""
    buffer, settings = io.StringIO(), {"svg.fonttype": "none", "svg.hashsalt": f"{kind} {feature}"}
    with matplotlib.rc_context(settings), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings(
            "ignore", "Glyph .* missing|constrained_layout not applied|Matplotlib currently"
        )
        figure = Figure(figsize=size, layout="constrained")
        plot(findings, kind, feature, figure.add_subplot())
        figure.savefig(
            buffer,
            format="svg",
            dpi=170,
            metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")),
        )
    return re.sub(r"(?s)^.*?(?=<svg)", "", buffer.getvalue(), count=1)


def _effects_table(table: pd.DataFrame) -> pd.DataFrame:
    text = [
        f"{number(row.per_unit)} ± {number(row.per_unit_upper - row.per_unit)}"
        for row in table.itertuples()
    ]
    table = table.assign(name=effect_names(table), text=text)
    return table.pivot_table("text", "name", "region", aggfunc="first", sort=False).fillna("n/a")


def _featured(findings: Findings, table: pd.DataFrame) -> list[str]:
    """The covariates that most set regions apart or, with one region, that matter most."""
    sizes = table["per_sd"].fillna(table["per_unit"]).abs().groupby(table["feature"]).max()
    if findings.result.predictor.n_regions > 1:
        sizes = effects.distinctions(findings.result)[sizes.index] + sizes / 4
    return list(sizes.nlargest(_MOST_CURVES).index)


def write_report(
    findings: Findings, path: Path, title: str | None, leaflet: str | Path | None
) -> None:
    result, predictor = findings.result, findings.result.predictor
    name, table = predictor.response.name, findings.effects
    title = title or f"Regions for {name}"
    kinds = ["residuals", "moran"] + ["confidence"] * (predictor.n_regions > 1)
    kinds += ["history"] * (predictor.n_regions > 1 and bool(predictor.network.history))
    figures = {
        kind: _svg(findings, kind) for kind in kinds + ["selection"] * (len(result.selection) > 1)
    }
    described = {}
    if len(table):
        described = {
            "effects": _effects_table(table),
            "curves": [
                _svg(findings, "curves", feature, (4.8, 3.3))
                for feature in _featured(findings, table)
            ],
        }
        height = 1.2 + min(len(described["effects"]), 24) * (0.2 + 0.05 * predictor.n_regions)
        figures["sensitivities"] = _svg(findings, "sensitivities", size=(9, height))
    arguments = "".join(
        f"    {key}={value!r},\n" for key, value in result.portable_settings.items()
    )
    crs = result.rows.geometry.crs
    page = TEMPLATES.get_template("report.html").render(
        title=title,
        summary=summarise(findings),
        response=name,
        scale=predictor.family.effect_scale.format(name),
        colours=[region_colour(k) for k in range(predictor.n_regions)],
        picture=picture(findings, view_of(findings)),
        interactive=leaflet and explore(findings, None, title, None, leaflet).get_root().render(),
        figures=figures,
        command=result.source.get("command"),
        call=f"SpatialClusterRegressor(\n{arguments})",
        covariates=predictor.encoder.names,
        crs="no CRS" if crs is None else crs.name,
        versions=result.versions,
        **described,
    )
    with replacing(path) as scratch:
        scratch.write_text(page, encoding="utf-8")
