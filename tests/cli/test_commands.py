import json
import subprocess
import sys

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

import geospclust as gsc
from geospclust.cli import build_parser, main
from geospclust.inputs.files import reading
from tests.helpers import halves, real_file

OUTPUTS = {"regions.shp", "results.gpkg", "map.html", "report.html", "model.gsc", "summary.json"}


def run(*arguments):
    return main([*map(str, arguments), "--quiet"])


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    """A fit, by the command line, to a CSV with an id, a code and a clashing name."""
    folder, rows = tmp_path_factory.mktemp("job"), halves()[0].to_crs(4326)
    table = pd.DataFrame(rows[["a", "b"]]).assign(
        price=np.exp(rows["y"] / 4 + 10), id=range(300), zip="02134"
    )
    table = table.assign(
        Region=[f"=R{i}" for i in range(300)], Lon=rows.geometry.x, Lat=rows.geometry.y
    )
    table.to_csv(folder / "in.csv", index=False)
    assert (
        run("fit", folder / "in.csv", "--target", "PRICE", "--log-target", "--out", folder / "out")
        == 0
    )
    return folder


def test_fit_writes_everything(job):
    assert {path.name for path in (job / "out").iterdir()} >= OUTPUTS
    summary = json.loads((job / "out/summary.json").read_text())
    assert (summary["n_obs"], summary["n_regions"], summary["covariates"]) == (300, 2, ["a", "b"])
    assert (summary["verdict"]["kind"], summary["verdict"]["varying"]) == ("borders", ["a"])
    assert gpd.read_file(job / "out/results.gpkg", layer="borders")["real"].tolist() == [True]
    found = gpd.read_file(job / "out/results.gpkg", layer="observations")
    assert summary["rmse"] == pytest.approx(np.sqrt(np.mean(found["residual"] ** 2)))
    assert (found["zip"][0], found["Region_1"][7], found["region"].nunique()) == ("02134", "=R7", 2)


@pytest.mark.parametrize(
    "suffix", ["csv", "xlsx", "gpkg", "geojson", "fgb", "parquet", "shp", "shp.zip"]
)
def test_predict_is_on_the_original_scale(job, tmp_path, suffix):
    assert (
        run(
            "predict",
            job / "out/model.gsc",
            job / "in.csv",
            "--interval",
            0.9,
            "--out",
            tmp_path / f"p.{suffix}",
        )
        == 0
    )
    found, fitted = (
        gsc.read_table(tmp_path / f"p.{suffix}"),
        gsc.load(job / "out/model.gsc").observations_,
    )
    np.testing.assert_allclose(found["predicted"], np.exp(fitted["fitted"]))
    np.testing.assert_array_equal(found["region"], fitted["region"])
    assert found["zip"][0] == "02134"
    assert 0.8 < found["price"].between(found["lower"], found["upper"]).mean() < 1


def test_predict_streams_geoparquet(job, tmp_path, monkeypatch):
    rows = gsc.read_table(job / "in.csv").assign(
        late=pd.array([None] * 200 + [7] * 100, dtype="Int64")
    )
    rows.to_parquet(tmp_path / "in.parquet")
    monkeypatch.setattr(reading, "_BATCH", 70)
    monkeypatch.setattr(reading.Reader, "read", lambda _: pytest.fail("read the whole file"))
    assert (
        run(
            "predict",
            job / "out/model.gsc",
            tmp_path / "in.parquet",
            "--out",
            tmp_path / "p.parquet",
        )
        == 0
    )
    found = gpd.read_parquet(tmp_path / "p.parquet")
    np.testing.assert_allclose(
        found["predicted"], np.exp(gsc.load(job / "out/model.gsc").predict(rows))
    )
    assert (found.crs, found["late"].sum(), list(found["id"])) == (rows.crs, 700, list(range(300)))
    assert found.geometry.geom_equals(rows.geometry).all()


def test_no_data_values_may_start_with_a_minus():
    values = ["-9999", "-3.4e38", "-3.4028235E+38", "-.5", "-inf", "n.d."]
    flags = [word for value in values for word in ("--no-data", value)]
    assert build_parser().parse_args(["predict", "m", "in", *flags, "--out=o"]).no_data == values


def test_predict_takes_the_no_data_values_that_fit_was_given(tmp_path):
    rows, source = halves()[0], tmp_path / "in.gpkg"
    rows.loc[:4, "b"] = -1.5
    rows.to_file(source)
    options = ["--target=y", "--regions=1", "--no-data", "-1.5", "--out", tmp_path]
    assert run("fit", source, *options) == 0

    def gaps(*options):
        out = ["--out", tmp_path / "p.csv", "--overwrite"]
        assert run("predict", tmp_path / "model.gsc", source, *out, *options) == 0
        return pd.read_csv(tmp_path / "p.csv")["b"].isna().sum()

    assert (gaps(), gaps("--no-data", "none"), gaps("--no-data", "77")) == (5, 0, 0)


def test_spatial_slopes_write_the_maps_of_effects(tmp_path):
    rows = halves()[0]
    slope = (rows.geometry.y - 5e6) / 5000
    rows.assign(y=slope * rows["a"] + np.sin(rows.index * 7.7) / 5).to_file(tmp_path / "in.gpkg")
    flags = ["--target=y", "--regions=1", "--spatial-slopes", "--out", tmp_path]
    assert run("fit", tmp_path / "in.gpkg", *flags) == 0
    found = gpd.read_file(tmp_path / "results.gpkg", layer="observations")
    assert (found["effect_a"] - slope).abs().mean() < 0.05 < found["effect_a_se"].max() * 3
    assert gpd.read_file(tmp_path / "results.gpkg", layer="borders").empty


def test_evaluate(job, tmp_path, capsys):
    options = ["--target", "price", "--log-target", "--regions", 2, "--folds", 4, "--refits", 2]
    assert run("evaluate", job / "in.csv", *options, "--out", tmp_path) == 0
    printed = capsys.readouterr().out
    assert all(
        text in printed
        for text in ("id (identifier)", "mae_original", "Regions help", "Rand index")
    )
    assert len(json.loads((tmp_path / "evaluation.json").read_text())["comparison"]) == 5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--target prise", "Did you mean 'price'"),
        ("--target price --features a,bb", "Did you mean 'b'"),
        ("--target price --features a,price", "cannot be a covariate"),
        ("--target a --log-target", "zero or negative"),
        ("--target zip", "one value"),
        ("--target price --regions 45", "Too few rows"),
        ("--target price --family poisson", "whole numbers"),
        ("--target price --exposure b", "--family poisson"),
        ("--target price --crs nonsense", "not a known CRS"),
        ("--target price --x Lon", "both coordinate"),
        ("--target price --no-data none --no-data 0", "no other --no-data"),
        ("--target price --leaflet nowhere", "no leaflet.js"),
    ],
)
def test_bad_input_exits_with_two_and_writes_nothing(job, tmp_path, capsys, options, message):
    assert run("fit", job / "in.csv", *options.split(), "--out", tmp_path / "out") == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_overwriting_is_refused_before_any_work(job, monkeypatch, capsys):
    monkeypatch.setattr(reading.Reader, "read", lambda _: pytest.fail("started work"))
    assert run("fit", job / "in.csv", "--target", "price", "--out", job / "out") == 2
    assert "--overwrite" in capsys.readouterr().err
    assert (
        run(
            "predict", job / "out/model.gsc", job / "in.csv", "--out", job / "in.csv", "--overwrite"
        )
        == 2
    )


def test_ctrl_c_leaves_earlier_outputs_whole(job, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    before = {path.name: path.read_bytes() for path in (job / "out").iterdir()}
    monkeypatch.setattr(gsc.SpatialClusterRegressor, "report", interrupt)
    assert (
        run(
            "fit",
            job / "in.csv",
            "--target",
            "a",
            "--regions",
            1,
            "--out",
            job / "out",
            "--overwrite",
        )
        == 130
    )
    assert {path.name: path.read_bytes() for path in (job / "out").iterdir()} == before


def test_help_does_not_import_torch():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "geospclust", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "evaluate" in done.stdout
    assert "torch" not in done.stderr


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("kc_house_data.csv", "price --log-target --features sqft_living,date"),
        ("ncovr.gpkg", "HR90 --features RD90,PS90,UE90,DV90,MA90 --regions 3 --contiguous"),
        (
            "tokyo_mortality.gpkg",
            "db2564 --family poisson --exposure eb2564 --features OCC_TEC,OWNH,POP65,UNEMP "
            "--neighbors queen",
        ),
        (
            "nc_sids.gpkg",
            "SID74 --family poisson --exposure BIR74 --features NWBIR74 --spatial-effect",
        ),
        ("georgia.gpkg", "PctBach --regions 2 --neighbors rook --min-region-size 0.3"),
        ("baltimore.gpkg", "PRICE --features NROOM,NBATH,AGE,LOTSZ,SQFT --regions 2"),
        ("berlin_prenzlauer.gpkg", "price --log-target --regions 2 --neighbors 200m"),
        ("quakes.gpkg", "stations --features mag,depth --regions 3"),
    ],
)
def test_real_files_give_valid_outputs(tmp_path, name, options):
    path = real_file(name)
    assert run("fit", path, "--target", *options.split(), "--out", tmp_path) == 0
    regions, rows = (
        gpd.read_file(tmp_path / "regions.shp"),
        gpd.read_file(tmp_path / "results.gpkg", layer="observations"),
    )
    assert regions.is_valid.all()
    assert len(rows) == regions["n_obs"].sum() == len(gsc.read_table(path))
    own = regions.geometry.array[rows["region"].to_numpy()]
    assert own.intersects(rows.make_valid().representative_point().array).all()
    assert (tmp_path / "map.html").stat().st_size < 5e6
    assert run("predict", tmp_path / "model.gsc", path, "--out", tmp_path / "p.parquet") == 0
    np.testing.assert_array_equal(
        gpd.read_parquet(tmp_path / "p.parquet")["region"], rows["region"]
    )
