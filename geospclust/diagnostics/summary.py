"""One screen about a fit."""

from __future__ import annotations

import html
import textwrap
from dataclasses import dataclass

import numpy as np
import pandas as pd

from geospclust.diagnostics.effects import distinctions, poor_overlap
from geospclust.diagnostics.findings import Findings
from geospclust.diagnostics.wording import HEADINGS, distance, number
from geospclust.errors import counted, listing

_MATERIAL = 0.1  # a Moran's I worth acting on
_BIAS = 0.05  # as a share of the RMSE, beyond what chance allows
_SHOWN = ("n_obs", "share", "mean_obs", "rmse", "noise_sd", "dispersion", "mean_prob", "moran_i")


@dataclass(frozen=True, repr=False)
class Summary:
    """Prints as text in a terminal and as HTML in a notebook."""

    headline: str
    table: pd.DataFrame
    points: dict[str, str]
    cautions: list[str]

    def __repr__(self) -> str:
        def wrapped(text: str, indent: str = "  ") -> str:
            return textwrap.fill(text, 88, subsequent_indent=indent)

        lines = [wrapped(self.headline, ""), "", self.table.to_string(index=False), ""]
        lines += [wrapped(f"{topic}: {text}") for topic, text in self.points.items()]
        if self.cautions:
            lines += ["", "Worth a look:", *(wrapped(f"- {text}") for text in self.cautions)]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        points = "".join(
            f"<p><b>{topic}:</b> {html.escape(text)}</p>" for topic, text in self.points.items()
        )
        cautions = "".join(f"<li>{html.escape(text)}</li>" for text in self.cautions)
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{html.escape(self.headline)}</b></p>'
            f"{self.table.to_html(index=False, border=0)}{points}"
            + (f"<p><b>Worth a look:</b></p><ul>{cautions}</ul>" if cautions else "")
            + "</div>"
        )


def _headline(findings: Findings) -> str:
    result = findings.result
    count, name = result.predictor.n_regions, result.predictor.response.name
    rows, chosen = counted(int(result.rows.used.sum()), "row"), len(result.selection) > 1
    if count > 1:
        return (
            f"{count} regions for {name} in {rows} "
            f"({'chosen from the data' if chosen else 'as requested'})."
        )
    if chosen:
        return (
            f"The data shows no regions: {name} depends on the covariates in one way throughout "
            f"the {rows}, apart from any smooth trend over the map."
        )
    return f"One region for {name} in {rows}."


def _fit(findings: Findings) -> str:
    overall, classes = findings.diagnostics.loc["all"], findings.result.predictor.response.classes
    shown = [m for m in ("rmse", "mae", "r2", "deviance", "auc", "dispersion") if m in overall]
    text = ", ".join(f"{HEADINGS[m]} {number(overall[m])}" for m in shown)
    modelled = f" Predictions are the probability of {classes[1]!r}." if classes else ""
    return (
        f"{text}.{modelled} These figures and the table's are in-sample; evaluate gives held-out "
        "ones."
    )


def _autocorrelation(findings: Findings) -> str:
    found, smooth = findings.moran, findings.result.settings["spatial_effect"]
    if np.isnan(found.p_value):
        return "undefined for these residuals."
    p = "p < 0.001" if found.p_value < 0.001 else f"p = {found.p_value:.3f}"
    if found.p_value >= 0.05:
        meaning = "The residuals show no spatial pattern."
    elif found.expected > found.I:
        meaning = "Neighbours' residuals differ a little more than chance would have it" + (
            ", as is usual in-sample with a spatial effect." if smooth else "."
        )
    elif found.I < _MATERIAL:
        meaning = "Neighbours' residuals are alike, but only faintly."
    else:
        meaning = (
            "Neighbours' residuals are alike: location still matters within the regions, and the "
            "effects' bounds are too narrow."
        )
        if not smooth:
            meaning += " Try spatial_effect=True (--spatial-effect)."
    return f"{found.I:.3f} ({p}). {meaning}"


def _spatial_effect(findings: Findings) -> str | None:
    predictor = findings.result.predictor
    network, scale, projection = predictor.network, predictor.response.scale, predictor.projection
    if not findings.result.settings["spatial_effect"]:
        return None
    parts = {}
    if network.field is not None:
        parts["broad"] = network.field.variance_and_range(network.posterior.shared)
    if network.kriging is not None:
        parts["local"] = (network.kriging.variance, network.kriging.length_scale)
    described = [
        f"{name} part with SD {number(variance**0.5 * scale)} and range "
        + distance(reach * projection.scale, projection.source is not None)
        for name, (variance, reach) in parts.items()
    ]
    return "a " + "; a ".join(described) + "." if parts else "none was found, so none is used."


def _cautions(findings: Findings) -> list[str]:
    result, table, cautions = findings.result, findings.diagnostics, []
    unsure = np.mean(result.prob[result.labels >= 0] < 0.7)
    if unsure > 0.15:
        cautions.append(
            f"The partition is uncertain: {unsure:.0%} of rows are under 70% sure of their region. "
            "Check it with stability, or try fewer regions."
        )
    small = table.index[table["n_obs"] < 30].drop("all", errors="ignore")
    if len(small):
        cautions.append(f"Regions with under 30 rows ({listing(small)}) have weakly known effects.")
    overlap = [f"{name} (region {k})" for name, k in poor_overlap(result)]
    if overlap:
        cautions.append(
            f"Poor covariate overlap on {', '.join(overlap[:4])}: most values there occur in no "
            "other "
            "region, so a difference between regions may be a bend in one relationship."
        )
    overall = table.loc["all"]
    bias = overall["mean_fit"] - overall["mean_obs"]
    if abs(bias) > _BIAS * overall["rmse"] + 4 * overall["rmse"] / np.sqrt(overall["n_obs"]):
        cautions.append(
            f"Fitted values average {number(abs(bias))} too {'high' if bias > 0 else 'low'}, "
            "because extreme responses count for less. If they are real, model the log, or use the "
            "Poisson or binomial family."
        )
    if overall.get("dispersion", 1) > 1.5:
        cautions.append(
            "The counts vary more than Poisson counts do. The fit and its intervals allow for that."
        )
    return cautions + result.notes


def summarise(findings: Findings) -> Summary:
    table = findings.diagnostics.reset_index()
    if len(table) == 2:
        table = table.iloc[:1]
    shown = {name: table[name].map(number) for name in _SHOWN if name in table}
    shown |= {name: table[name].map("{:.0%}".format) for name in ("share", "mean_prob")}
    shown["moran_i"] = table["moran_i"].map("{:.3f}".format)
    shown["n_obs"] = table["n_obs"].map("{:,}".format)
    points = {"Fit": _fit(findings), "Residual Moran's I": _autocorrelation(findings)}
    if effect := _spatial_effect(findings):
        points["Spatial effect"] = effect
    if findings.result.predictor.n_regions > 1:
        sizes = distinctions(findings.result)
        main = [
            f"{name} {number(size)}"
            for name, size in sizes[sizes > sizes.max() / 20].iloc[:4].items()
        ]
        predictor = findings.result.predictor
        scale = predictor.family.effect_scale.format(predictor.response.name)
        points["What sets regions apart"] = (
            f"{', '.join(main)} (typical difference made to {scale})."
            if main
            else "nothing, beyond uncertainty."
        )
    text = pd.DataFrame({"region": table["region"].astype(str)} | shown).rename(columns=HEADINGS)
    return Summary(_headline(findings), text, points, _cautions(findings))
