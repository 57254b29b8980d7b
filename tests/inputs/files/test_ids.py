"""Feature ids, which let results be joined to their source."""

import json

import pandas as pd
import pytest

import geospclust as gsc
from geospclust.inputs.files import reading
from geospclust.inputs.files.reading import Reader
from tests.faults import town

IDS = [1000 + 7 * i for i in range(30)]


@pytest.fixture
def sites():
    return town(30)[0]


def index_of(path):
    index = Reader(path, keep_ids=True).read().index
    return index.name, index.tolist()


def test_database_ids_keep_the_name_of_their_column(tmp_path, sites):
    sites.assign(parcel=IDS).to_file(tmp_path / "s.gpkg", FID="parcel")
    sites.to_file(tmp_path / "s.gdb", driver="OpenFileGDB")
    assert index_of(tmp_path / "s.gpkg") == ("parcel", IDS)
    assert index_of(tmp_path / "s.gdb") == ("OBJECTID", list(range(1, 31)))
    pd.testing.assert_index_equal(gsc.read_table(tmp_path / "s.gpkg").index, pd.RangeIndex(30))


@pytest.mark.parametrize(("column", "name"), [("kind", "id"), ("ID", "id_1")])
def test_geojson_ids_get_a_name_that_no_column_has(tmp_path, sites, column, name):
    layer = sites.assign(**{column: "house"}).to_geo_dict()
    layer["features"] = [f | {"id": i} for f, i in zip(layer["features"], IDS, strict=True)]
    (tmp_path / "s.geojson").write_text(json.dumps(layer))
    assert index_of(tmp_path / "s.geojson") == (name, IDS)


@pytest.mark.parametrize("suffix", ["shp", "geojson", "fgb", "parquet"])
def test_row_numbers_are_not_ids(tmp_path, sites, suffix):
    path = tmp_path / f"s.{suffix}"
    sites.to_parquet(path) if suffix == "parquet" else sites.to_file(path)
    assert index_of(path) == (None, list(range(30)))


@pytest.mark.parametrize(
    ("index", "name"),
    [
        (pd.Index(IDS), "index"),
        (pd.RangeIndex(1000, 1210, 7), "index"),
        (pd.RangeIndex(30, name="parcel"), "parcel"),
        (pd.Index(map(str, IDS), name="a"), "a_1"),
    ],
)
def test_a_parquet_index_is_kept_whole_and_in_batches(tmp_path, monkeypatch, sites, index, name):
    sites.set_axis(index).to_parquet(tmp_path / "s.parquet")
    assert index_of(tmp_path / "s.parquet") == (name, index.tolist())
    pd.testing.assert_index_equal(gsc.read_table(tmp_path / "s.parquet").index, index)
    monkeypatch.setattr(reading, "_BATCH", 7)
    joined = pd.concat(Reader(tmp_path / "s.parquet", keep_ids=True).batches())
    pd.testing.assert_frame_equal(joined, sites.set_axis(index.rename(name)))


@pytest.mark.parametrize("suffix", ["gpkg", "geojson", "parquet"])
def test_big_integers_with_gaps_keep_every_digit(tmp_path, sites, suffix):
    cells = pd.array([None, *(617_700_169_958_293_503 + i for i in range(29))], dtype="Int64")
    sites, path = sites.assign(cell=cells), tmp_path / f"s.{suffix}"
    sites.to_parquet(path) if suffix == "parquet" else sites.to_file(path)
    pd.testing.assert_series_equal(gsc.read_table(path)["cell"], sites["cell"])
