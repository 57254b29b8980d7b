"""The input's rows come out with their ids, values and shapes."""

import json
from decimal import Decimal
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pyogrio
import pytest
import shapely

import geospclust as gsc
from geospclust.cli import main
from geospclust.outputs.files import gis
from tests.faults import N, attributes, covariates, fit_command, sales

pytestmark = pytest.mark.usefixtures("here")

IDS = [1000 + 7 * i for i in range(N)]


def column(path, name, layer=None):
    """A column as text, with None for gaps, read by a way that rounds nothing."""
    if path.endswith((".csv", ".tsv")):
        values = pd.read_csv(path, sep="\t" if path.endswith("tsv") else ",", dtype=str)[name]
    elif path.endswith(".xlsx"):
        values = pd.read_excel(path, dtype=str)[name]
    elif path.endswith(".parquet"):
        values = pq.read_table(path)[name].to_pylist()
    else:
        with_fid = name == "fid" and path.endswith(".gpkg")
        values = pyogrio.read_arrow(path, layer=layer, return_fids=with_fid)[1][name].to_pylist()
    return [None if pd.isna(value) else str(value) for value in values]


def keyed(kind):
    """A file of rows keyed by IDS, and the name that the key has in the outputs."""
    rows = sales().set_axis(IDS)
    if kind in ("parcel", "fid"):
        rows.assign(**{kind: IDS}).to_file("in.gpkg", index=False, FID=kind)
        return "in.gpkg", kind
    if kind == "geojson":
        layer = rows.to_crs(4326).to_geo_dict()
        layer["features"] = [f | {"id": int(f["id"])} for f in layer["features"]]
        Path("in.geojson").write_text(json.dumps(layer))
        return "in.geojson", "id"
    rows.to_parquet("in.parquet")
    return "in.parquet", "index"


@pytest.mark.parametrize("kind", ["parcel", "fid", "geojson", "parquet"])
def test_feature_ids_reach_every_format(predict, kind):
    source, name = keyed(kind)
    for suffix in gis.ROW_FORMATS:
        assert column(predict(source, f"out{suffix}"), name) == list(map(str, IDS)), suffix
    assert (gpd.read_file("out.gpkg", fid_as_index=True).index[0] == IDS[0]) == (kind == "fid")


def test_fit_and_evaluate_carry_ids_and_odd_columns(here):
    photos, keys = [b"\xff\xd8" + i.to_bytes(2) for i in range(N)], [2**63 + i for i in range(N)]
    rows = sales().assign(photo=photos, key=np.array(keys, "uint64"), parcel=IDS[::-1])
    rows.set_index("parcel").to_parquet("in.parquet")
    assert covariates(fit_command("in.parquet", here)) == {"a", "b"}
    options = "--target=value --regions=1 --folds=2 --refits=0 --no-compare --quiet --out=."
    assert main(["evaluate", "in.parquet", *options.split()]) == 0
    for path, layer in (("results.gpkg", "observations"), ("held_out.gpkg", "held_out")):
        found = gpd.read_file(path, layer=layer)
        assert found["parcel"].tolist() == IDS[::-1]
        assert found["photo"].tolist() == photos
        assert found["key"].tolist() == list(map(str, keys))


@pytest.mark.parametrize("out", ["out.gpkg", "out.csv", "out.parquet"])
@pytest.mark.parametrize("drop", [True, False])
def test_an_index_named_like_a_column_is_written(predict, drop, out):
    names = [f"P{i}" for i in range(N)]
    sales().assign(parcel=names).set_index("parcel", drop=drop).to_parquet("in.parquet")
    assert column(predict("in.parquet", out), "parcel") == names


def test_ids_make_room_for_a_different_column_of_their_name(rows):
    rows = rows.set_axis(pd.MultiIndex.from_arrays([IDS, rows["b"]], names=["a", "b"]))
    with pytest.warns(gsc.GeospclustWarning, match="ids are written as 'a_1'"):
        gis.write_rows(rows, Path("r.gpkg"))
    found = gpd.read_file("r.gpkg")
    assert list(found) == ["a_1", "a", "b", "y", "geometry"]
    assert (found["a_1"].tolist(), found["a"].tolist()) == (IDS, rows["a"].tolist())


@pytest.mark.parametrize("photo", [None, b"\xff"])
@pytest.mark.parametrize("ids", [[1, 5, 9], [0, 5, 9], [9, 5, 7], [5, 5, 7]])
def test_ids_never_reorder_a_geopackage(rows, ids, photo):
    few = rows[:3].set_axis(pd.Index(ids, name="fid")).assign(photo=photo)
    gis.write_rows(few, Path("r.gpkg"))
    assert column("r.gpkg", "fid") == list(map(str, ids))
    assert gpd.read_file("r.gpkg")["a"].tolist() == few["a"].tolist()


@pytest.mark.parametrize("suffix", gis.ROW_FORMATS)
def test_long_integers_keep_every_digit(predict, suffix):
    ids = [617_700_169_958_293_503 + i for i in range(N)]
    columns = {"whole": [14 * i for i in ids], "gaps": [*ids[1:], None], "minus": [-i for i in ids]}
    sales().assign(**{k: pd.array(v, "Int64") for k, v in columns.items()}).to_file("in.gpkg")
    predict("in.gpkg", f"out{suffix}")
    for name, values in columns.items():
        assert column(f"out{suffix}", name) == [v and str(v) for v in values], name


@pytest.mark.parametrize("suffix", [".gpkg", ".fgb", ".geojson", ".shp", ".csv", ".xlsx"])
def test_values_that_a_format_has_no_type_for_lose_nothing(rows, suffix):
    exact, point = "-12345678901234567.89", "POINT (0.123456789 1)"
    given = {
        "blob": ([b"\xff\0", None], str(b"\xff\0") if suffix in (".gpkg", ".fgb") else "ff00"),
        "unsigned": (pd.array([2**64 - 1, None], "UInt64"), str(2**64 - 1)),
        "arrow": (pd.array([2**60 + 1, None], "int64[pyarrow]"), str(2**60 + 1)),
        "half": (np.array([0.5, np.nan], "float16"), "0.5"),
        "list": ([np.array([1 / 3, 2]), None], "[0.3333333333333333, 2.0]"),
        "record": ([{"é": np.arange(2)}, None], '{"é": [0, 1]}'),
        "money": ([Decimal(exact), None], exact),
        "second": (gpd.GeoSeries.from_wkt([point, None]), point),
    }
    gis.write_rows(rows[:2].assign(**{k: v for k, (v, _) in given.items()}), Path(f"r{suffix}"))
    for name, (_, text) in given.items():
        assert column(f"r{suffix}", name) == [text, None], name


@pytest.mark.parametrize("suffix", gis.ROW_FORMATS)
def test_rows_with_no_place_are_written_too(rows, suffix):
    few = rows[:4].assign(row=range(4))
    few = few.set_geometry([None, few.geometry[1], shapely.Point(), few.geometry[3]], crs=few.crs)
    gis.write_rows(few, Path(f"r{suffix}"))
    assert column(f"r{suffix}", "row") == list("0123")


def test_times_in_a_geopackage_are_the_same_instants(rows):
    sold = pd.date_range("2024-03-30", periods=3, tz="Europe/Paris")
    day = pd.array(sold.date, "date32[pyarrow]")
    gis.write_rows(rows[:3].assign(sold=sold, day=day), Path("r.gpkg"))
    found = gpd.read_file("r.gpkg")
    assert found["sold"].tolist() == sold.tolist()
    assert found["day"].tolist() == ["2024-03-30", "2024-03-31", "2024-04-01"]


def test_predictions_carry_the_crs_they_were_taken_to_be_in(predict):
    rows = sales()
    attributes(rows).assign(x=rows.geometry.x, y=rows.geometry.y).to_csv("in.csv", index=False)
    assert gpd.read_file(predict("in.csv", "other.gpkg", "--crs=EPSG:26915")).crs == 26915
    for suffix in gis.GIS_FORMATS:
        found = gsc.read_table(predict("in.csv", f"out{suffix}"))
        assert found.to_crs(rows.crs).distance(rows).max() < 1e-3, suffix


@pytest.mark.parametrize("crs", [4326, "0-360", 3460])
@pytest.mark.parametrize("kind", [shapely.LineString, shapely.Polygon])
def test_geojson_is_split_at_180_degrees(kind, crs):
    east = 180.1 if crs == "0-360" else -179.9
    shape = kind([(179.9, -17), (east, -17), (east, -16.9), (179.95, -16.9)])
    rows = gpd.GeoDataFrame({"a": [0.0]}, geometry=[shape], crs=4326)
    gis.write_rows(rows.to_crs(crs) if crs == 3460 else rows, Path("r.geojson"))
    parts = gpd.read_file("r.geojson").explode().bounds
    assert (parts["maxx"] - parts["minx"]).max() == pytest.approx(0.1, abs=1e-3)
    assert (parts["minx"].min(), parts["maxx"].max()) == (-180, 180)
