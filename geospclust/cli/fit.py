"""``geospclust fit``: find the regions, and write every output."""

from __future__ import annotations

import shlex
from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from geospclust.cli.files import check_free, input_reader, no_data, records, write_json
from geospclust.cli.modelling import fit_arguments, new_model
from geospclust.errors import collected_warnings, warn
from geospclust.estimator import SpatialClusterRegressor
from geospclust.inputs.files.reading import Reader
from geospclust.outputs.atomic import staged
from geospclust.outputs.files import gis
from geospclust.outputs.files.columns import with_results
from geospclust.outputs.pages.webmap import leaflet_files
from geospclust.runtime import progress_bar

_OUTPUTS = (
    "regions.shp",
    "results.gpkg",
    "map.html",
    "report.html",
    "model.gsc",
    "summary.json",
)


def _zone_test(model: SpatialClusterRegressor) -> dict[str, Any]:
    if not model._findings.has_zones or model.n_regions_ == 1:
        return {}
    test = model.zone_test_
    overall = records(pd.DataFrame({"statistic": [test.statistic], "p_value": test.p_value}))[0]
    return {"zone_test": overall | {"table": records(test.table.reset_index())}}


def _summary(model: SpatialClusterRegressor, cautions: list[str]) -> dict[str, Any]:
    result, table = model._findings.result, model.diagnostics()
    response, verdict = result.predictor.response, model.verdict_
    extra = model.regions_.filter(["zone", "size", "relativity", "rel_lower", "rel_upper"])
    return {
        "verdict": {"kind": verdict.kind, "varying": verdict.varying, "text": str(verdict)},
        "response": response.name,
        "family": response.family,
        "covariates": result.predictor.encoder.names,
        "n_regions": model.n_regions_,
        **records(table.iloc[-1:].drop(columns="share"))[0],
        "n_obs": int(result.rows.used.sum()),
        "n_rows": len(result.labels),
        "in_sample": True,
        "regions": records(table.iloc[:-1].reset_index().join(extra)),
        "borders": records(model.borders_.drop(columns="geometry")),
        "selection": records(model.selection_.replace(-np.inf, np.nan)),
        **_zone_test(model),
        "warnings": cautions,
        "seed": result.seed,
        "versions": result.versions,
    }


def _source(arguments: Namespace) -> dict[str, Any]:
    """What ``predict`` must know to treat a new file as this one was treated."""
    return {
        "command": shlex.join(["geospclust", *arguments.argv]),
        "log_target": arguments.log_target,
        "exposure": arguments.exposure,
        "x": arguments.x,
        "y": arguments.y,
        "no_data": no_data(arguments),
    }


def run(arguments: Namespace) -> None:
    model, out = new_model(arguments), arguments.out
    check_free(arguments, [out / name for name in _OUTPUTS])
    if arguments.leaflet:
        leaflet_files(arguments.leaflet)
    rows = input_reader(arguments).read()
    data = fit_arguments(arguments, rows)
    boundary = arguments.boundary and Reader(arguments.boundary).read()
    with collected_warnings():  # the summary repeats them
        model.fit(**data, boundary=boundary)
    model._hold(replace(model._findings.result, source=_source(arguments)))

    pages = {"title": arguments.title, "leaflet": arguments.leaflet}
    with (
        collected_warnings() as notes,
        progress_bar(not arguments.quiet) as progress,
        staged(out) as folder,
    ):
        progress("weighing borders against drift", 0)
        summary = model.summary()
        progress("drawing the regions", 0.2)
        model.to_file(folder / "regions.shp")
        progress("making the map", 0.3)
        model.explore(**pages).save(folder / "map.html")
        progress("making the report", 0.5)
        model.report(folder / "report.html", **pages)
        model.save(folder / "model.gsc")
        write_json(_summary(model, summary.cautions), folder / "summary.json")
        # Last, so that little time passes between copying an earlier file and replacing it.
        progress("writing the GeoPackage", 0.8)
        observations = with_results(rows, model.observations_.drop(columns="geometry"))
        if arguments.spatial_slopes:
            effects = model.local_effects().drop(columns="geometry")
            observations = with_results(observations, effects.add_prefix("effect_"))
        layers = {"observations": observations, "borders": model.borders_}
        gis.write_results(model.regions_, layers, folder / "results.gpkg")
    for note in notes:
        warn(note)
    print(f"\n{summary}\n\nWrote {', '.join(_OUTPUTS)} in {out}.")
    print(f"The map is at {(out / 'map.html').resolve()}")
