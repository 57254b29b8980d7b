"""What each command does."""

from __future__ import annotations

import json
import re
import shlex
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from importlib import resources
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

import geospclust.prediction as prediction
from geospclust.analysis.comparison import compare
from geospclust.analysis.evaluation import evaluate as cross_validate
from geospclust.analysis.robustness import stability
from geospclust.errors import InputError, collected_warnings, counted, listing, warn
from geospclust.estimator import SpatialClusterRegressor, load
from geospclust.inputs import frames
from geospclust.inputs.encoding import find_column
from geospclust.inputs.features import choose_features, explain
from geospclust.inputs.reading import Reader
from geospclust.inputs.response import logarithm
from geospclust.outputs import gis
from geospclust.outputs.atomic import staged
from geospclust.outputs.streaming import write_batches
from geospclust.outputs.webmap import leaflet_files
from geospclust.result import Result
from geospclust.runtime import progress_bar
from geospclust.spatial.graphs import DistanceBand

_FIT_OUTPUTS = (
    "regions.shp",
    "results.gpkg",
    "map.html",
    "report.html",
    "model.gsc",
    "summary.json",
)
_EVALUATE_OUTPUTS = ("evaluation.json", "held_out.gpkg")


def _check_free(arguments: Namespace, paths: list[Path]) -> None:
    """Refuse now, not after the fit, if the outputs cannot or may not be written."""
    if any(
        path.exists() and path.samefile(arguments.input)
        for path in paths
        if arguments.input.exists()
    ):
        raise InputError(
            f"That would overwrite the input, {arguments.input}. Choose another --out."
        )
    present = [str(path) for path in paths if path.exists()]
    if present and not arguments.overwrite:
        raise InputError(
            f"Already there: {listing(present, 3)}. Add --overwrite, or choose another --out."
        )
    existing = next(folder for folder in paths[0].absolute().parents if folder.exists())
    with staged(existing):
        pass


def _reader(arguments: Namespace) -> Reader:
    dayfirst = None if arguments.date_order is None else arguments.date_order == "dmy"
    a = arguments
    return Reader(a.input, a.layer, a.x, a.y, a.crs, a.encoding, a.decimal, dayfirst)


def _neighbors(rule: str) -> Any:
    band = re.fullmatch(r"(\d+\.?\d*) ?(k?)m", rule)
    if band:
        return DistanceBand(float(band[1]) * (1000 if band[2] else 1))
    return int(rule) if rule.isdecimal() else rule


def _model(arguments: Namespace) -> SpatialClusterRegressor:
    if arguments.log_target and arguments.family != "gaussian":
        raise InputError(
            f"--log-target is for a continuous response. Drop it with --family {arguments.family}."
        )
    if arguments.exposure and arguments.family != "poisson":
        raise InputError("--exposure is for counts. Add --family poisson.")
    regions = arguments.regions
    return SpatialClusterRegressor(
        regions[0] if len(regions) == 1 else regions,
        selection=arguments.selection,
        solver=arguments.solver,
        neighbors=_neighbors(arguments.neighbors),
        spatial_effect=arguments.spatial_effect,
        family=arguments.family,
        contiguous=arguments.contiguous,
        min_region_size=arguments.min_region_size,
        missing=arguments.missing,
        random_state=arguments.seed,
        n_jobs=arguments.jobs,
        verbose=not arguments.quiet,
    )


def _log_exposure(rows: pd.DataFrame, name: str | None) -> pd.Series | None:
    return (
        None if name is None else logarithm(rows[find_column(rows, name, "exposure")], "--exposure")
    )


def _data(arguments: Namespace, rows: gpd.GeoDataFrame) -> dict[str, Any]:
    """The arguments of ``fit``, with the choice of covariates printed."""
    table, geometry = frames.split(rows, None)
    target = str(find_column(table, arguments.target, "response"))
    taken = [
        target,
        *([str(find_column(table, arguments.exposure, "exposure"))] if arguments.exposure else []),
    ]
    named = None
    if arguments.features is not None:
        named = [name.strip() for name in arguments.features.split(",") if name.strip()]
    elif arguments.x is not None:
        taken += [
            str(find_column(table, name, "coordinate")) for name in (arguments.x, arguments.y)
        ]
    chosen, left_out = choose_features(table, geometry, taken, named)
    y = logarithm(table[target], "--log-target") if arguments.log_target else table[target]
    print(
        f"Read {counted(len(rows), 'row')}. Covariates: {', '.join(chosen) or 'none'}.", flush=True
    )
    if left_out:
        print(f"Not used: {explain(left_out)}. Choose your own with --features.", flush=True)
    X = rows.rename(columns=str)[[*chosen, str(geometry.name)]]
    return {"X": X, "y": y, "offset": _log_exposure(table, arguments.exposure)}


def _records(table: pd.DataFrame) -> Any:
    """A table as JSON values, with null for NaN."""
    return json.loads(table.to_json(orient="records", double_precision=15))


def _write_json(content: dict[str, Any], path: Path) -> None:
    path.write_text(
        json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False), encoding="utf-8"
    )


def _summary(model: SpatialClusterRegressor, cautions: list[str]) -> dict[str, Any]:
    result, table = model._findings.result, model.diagnostics()
    response = result.predictor.response
    return {
        "response": response.name,
        "family": response.family,
        "covariates": result.predictor.encoder.names,
        "n_regions": model.n_regions_,
        **_records(table.iloc[-1:].drop(columns="share"))[0],
        "n_obs": int(result.rows.used.sum()),
        "n_rows": len(result.labels),
        "in_sample": True,
        "regions": _records(table.iloc[:-1].reset_index()),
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
    }


def fit(arguments: Namespace) -> None:
    model, out = _model(arguments), arguments.out
    _check_free(arguments, [out / name for name in _FIT_OUTPUTS])
    if arguments.leaflet:
        leaflet_files(arguments.leaflet)
    rows = _reader(arguments).read()
    data = _data(arguments, rows)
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
        progress("drawing the regions", 0)
        model.to_file(folder / "regions.shp")
        progress("writing the GeoPackage", 0.3)
        observations = gis.with_results(rows, model.observations_.drop(columns="geometry"))
        gis.write_results(model.regions_, observations, folder / "results.gpkg")
        progress("making the map", 0.5)
        model.explore(**pages).save(folder / "map.html")
        progress("making the report", 0.7)
        model.report(folder / "report.html", **pages)
        model.save(folder / "model.gsc")
        summary = model.summary()
        _write_json(_summary(model, summary.cautions), folder / "summary.json")
    for note in notes:
        warn(note)
    print(f"\n{summary}\n\nWrote {', '.join(_FIT_OUTPUTS)} in {out}.")
    print(f"The map is at {(out / 'map.html').resolve()}")


def demo(arguments: Namespace) -> None:
    with resources.as_file(resources.files("geospclust.datasets") / "ames.csv") as sales:
        fit(Namespace(**vars(arguments) | {"input": sales}))


def _predicted(arguments: Namespace, result: Result, reader: Reader) -> Iterator[gpd.GeoDataFrame]:
    predictor, missing = result.predictor, result.settings["missing"]
    exposure = arguments.exposure or result.source.get("exposure")
    done = 0
    with progress_bar(not arguments.quiet) as progress:
        for rows in reader.batches():
            progress(f"{done:,} rows done", done / max(reader.length or len(rows), 1))
            xy, raw, offset = prediction.read_rows(
                predictor, rows, None, _log_exposure(rows, exposure), missing
            )
            found = prediction.in_chunks(predictor, xy, raw, offset)
            values = pd.DataFrame({"predicted": found.mean})
            if arguments.interval is not None:
                values[["lower", "upper"]] = prediction.intervals(
                    predictor, xy, raw, offset, arguments.interval
                )
            values = np.exp(values) if result.source.get("log_target") else values
            values.insert(0, "region", found.labels)
            done += len(rows)
            yield gis.with_results(rows, values)
    print(f"Predicted {counted(done, 'row')}.")


def predict(arguments: Namespace) -> None:
    suffix = gis.format_of(arguments.out, gis.ROW_FORMATS)
    _check_free(arguments, [arguments.out])
    result = load(arguments.model)._findings.result
    if arguments.exposure and result.predictor.response.offset is None:
        raise InputError("The model was fitted without an exposure. Drop --exposure.")
    reader = replace(_reader(arguments), fallback=(result.source.get("x"), result.source.get("y")))
    batches = _predicted(arguments, result, reader)
    if suffix == ".parquet":
        write_batches(batches, arguments.out)
    else:
        gis.write_rows(pd.concat(batches), arguments.out)
    print(f"Wrote {arguments.out}.")


def evaluate(arguments: Namespace) -> None:
    model, out = _model(arguments), arguments.out
    if out:
        _check_free(arguments, [out / name for name in _EVALUATE_OUTPUTS])
    if arguments.refits < 0:
        raise InputError("--refits cannot be negative. Use 0 to skip the stability check.")
    rows = _reader(arguments).read()
    given = _data(arguments, rows) | {
        "random_state": arguments.seed,
        "n_jobs": arguments.jobs,
        "verbose": not arguments.quiet,
    }
    folds = {"cv": arguments.folds, "log_target": arguments.log_target}
    evaluation = cross_validate(model, **given, **folds)
    print(f"\n{evaluation}", flush=True)
    columns = evaluation.predictions.drop(columns="geometry")
    figures = {
        "metrics": _records(evaluation.metrics.reset_index(names="measure")),
        "folds": _records(evaluation.folds.reset_index()),
    }
    with collected_warnings():  # the data's warnings have been given once already
        if not arguments.no_compare:
            comparison = compare(model, **given, **folds)
            print(f"\nOn the same folds\n{comparison}", flush=True)
            figures |= {
                "comparison": _records(comparison.table.reset_index()),
                "verdict": comparison.verdict,
            }
        if arguments.refits:
            agreement = stability(model, **given, n_refits=arguments.refits)
            print(f"\n{agreement}")
            figures["stability_ari"] = agreement.ari.tolist()
            columns = columns.assign(
                **{c: agreement.observations[c].to_numpy() for c in ("region", "kept")}
            )
    if out:
        with staged(out) as folder:
            _write_json(figures, folder / "evaluation.json")
            gis.write_layer(gis.with_results(rows, columns), folder / "held_out.gpkg", "held_out")
        print(f"\nWrote {', '.join(_EVALUATE_OUTPUTS)} in {out}.")
