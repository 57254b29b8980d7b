"""Geodatabases, KML, archives, folders of Parquet files, and awkward paths."""

import zipfile

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import geospclust as gsc
from geospclust.cli import main
from geospclust.inputs.files import reading
from geospclust.inputs.files.reading import Reader
from geospclust.outputs.files.streaming import write_batches
from tests.faults import assert_same_rows, flat, regressor, sales, town

ROWS = town(30)[0]


def zipped(folder, path):
    with zipfile.ZipFile(path, "w") as archive:
        for part in folder.rglob("*"):
            archive.write(part, part.relative_to(folder))
    return path


@pytest.mark.parametrize(
    ("name", "driver", "archive"),
    [("s.gdb", "OpenFileGDB", "s.gdb.zip"), ("doc.kml", "KML", "s.kmz"), ("s.gpkg", None, "s.zip")],
)
def test_a_geodatabase_or_kml_file_is_read_zipped_or_not(tmp_path, name, driver, archive):
    (tmp_path / "in").mkdir()
    ROWS.to_file(tmp_path / "in" / name, driver=driver)
    for path in (tmp_path / "in" / name, zipped(tmp_path / "in", tmp_path / archive)):
        found = gsc.read_table(path)
        assert_same_rows(found, ROWS)
        assert [name for name in found if name != "id"] == list(ROWS)


def test_untyped_kml_data_gets_its_type(tmp_path):
    marks = "".join(
        f'<Placemark><name>00{i}</name><ExtendedData><Data name="depth"><value>{i}.125</value>'
        f"</Data></ExtendedData><Point><coordinates>{i},50</coordinates></Point></Placemark>"
        for i in (1, 2)
    )
    (tmp_path / "s.kml").write_text(
        f'<kml xmlns="http://www.opengis.net/kml/2.2"><Document>{marks}</Document></kml>'
    )
    found = gsc.read_table(tmp_path / "s.kml").drop(columns="geometry")
    assert found.to_dict("list") == {"Name": ["001", "002"], "depth": [1.125, 2.125]}


def test_a_layer_is_chosen_inside_a_zipped_geodatabase(tmp_path):
    (tmp_path / "in").mkdir()
    for layer, rows in (("every", ROWS), ("few", ROWS[:5])):
        rows.to_file(tmp_path / "in/s.gdb", layer=layer, driver="OpenFileGDB")
    path = zipped(tmp_path / "in", tmp_path / "s.zip")
    assert len(gsc.read_table(path, layer="few")) == 5
    with pytest.raises(gsc.InputError, match="'every', 'few'"):
        gsc.read_table(path)


def test_one_shapefile_name_in_two_zipped_folders_is_a_choice(tmp_path):
    for folder, rows in (("before", ROWS[:5]), ("after", ROWS)):
        (tmp_path / "in" / folder).mkdir(parents=True)
        rows.to_file(tmp_path / "in" / folder / "sites.shp")
    path = zipped(tmp_path / "in", tmp_path / "s.zip")
    with pytest.raises(gsc.InputError, match="before/sites"):
        gsc.read_table(path)
    assert_same_rows(gsc.read_table(path, layer="after/sites"), ROWS)


@pytest.mark.parametrize("folder", ["new!data", "~"])
def test_paths_with_exclamation_mark_or_tilde_are_read(tmp_path, monkeypatch, folder):
    real = tmp_path / ("home" if folder == "~" else folder)
    real.mkdir()
    monkeypatch.chdir(tmp_path)
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(real))
    (made := tmp_path / "made").mkdir()
    for suffix, driver in ((".gpkg", None), (".gdb", "OpenFileGDB"), (".shp", None)):
        ROWS.to_file(made / f"s{suffix}", driver=driver)
    for part in sorted(made.iterdir()):
        part.rename(real / f"s!{part.suffix}")
    ROWS.to_file(made / "s.shp")
    zipped(made, real / "s!.zip")
    for name in ("s!.gpkg", "s!.shp", "s!.gdb", "s!.zip"):
        assert_same_rows(gsc.read_table(f"{folder}/{name}"), ROWS)


def test_a_folder_of_parquet_parts_is_read_in_order(tmp_path, monkeypatch):
    (folder := tmp_path / "s.parquet").mkdir()
    (folder / "_SUCCESS").touch()
    for part in range(15):
        ROWS[2 * part : 2 * part + 2].reset_index(drop=True).to_parquet(folder / f"p{part}.parquet")
    pd.testing.assert_frame_equal(gsc.read_table(folder), ROWS)
    monkeypatch.setattr(reading, "_BATCH", 7)
    pd.testing.assert_frame_equal(pd.concat(Reader(folder, keep_ids=True).batches()), ROWS)
    ROWS.to_crs(3857).to_parquet(folder / "p99.parquet")
    with pytest.raises(gsc.InputError, match=r"p99\.parquet differ in their CRS"):
        gsc.read_table(folder)


def test_hive_partitions_become_columns(tmp_path):
    keys = {"year": np.repeat([2020, 2021], 15), "zip": np.repeat(["02134", "a/b"], 15)}
    flat(ROWS).assign(**keys).to_parquet(tmp_path / "sales", partition_cols=list(keys))
    found = gsc.read_table(tmp_path / "sales")
    assert_same_rows(found, ROWS)
    assert found[list(keys)].to_dict("list") == {name: list(v) for name, v in keys.items()}


def test_another_folder_is_called_a_folder(tmp_path):
    ROWS.to_file(tmp_path / "s.shp")
    with pytest.raises(gsc.InputError, match=r"is a folder.*'s\.shp'"):
        gsc.read_table(tmp_path)


@pytest.fixture(scope="module")
def model_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "model.gsc"
    regressor(1).fit(sales(), "value").save(path)
    return path


@pytest.mark.parametrize(
    "layout", [{}, {"write_covering_bbox": True}, {"geometry_encoding": "geoarrow"}]
)
def test_large_parquet_is_predicted_like_a_small_one(tmp_path, monkeypatch, model_file, layout):
    rows = sales(90, seed=1).assign(
        use=pd.Categorical(["shop"] * 50 + ["house"] * 40),
        floors=[[1, 2]] * 90,
        rooms=pd.array([3] * 89 + [None], dtype="Int64"),
        photo=[None] * 60 + [b"\xff"] * 30,
        sold=[None] * 30 + [pd.Timestamp(2020, 1, 1).date()] * 60,
    )
    rows.to_parquet(tmp_path / "in.parquet", row_group_size=25, **layout)

    def predicted(name):
        paths = [model_file, tmp_path / "in.parquet", "--out", tmp_path / name]
        assert main(["predict", *map(str, paths), "--quiet"]) == 0
        return gpd.read_parquet(tmp_path / name)

    small = predicted("small.parquet")
    monkeypatch.setattr(reading, "_BATCH", 20)
    pd.testing.assert_frame_equal(predicted("large.parquet"), small)
    pd.testing.assert_frame_equal(small[rows.columns], gpd.read_parquet(tmp_path / "in.parquet"))
    assert "bbox" not in small


def test_geoparquet_holds_iso_wkb(tmp_path):
    write_batches([ROWS.set_geometry(ROWS.force_3d(250))], tmp_path / "s.parquet")
    wkb = pq.read_table(tmp_path / "s.parquet")["geometry"][0].as_py()
    assert int.from_bytes(wkb[1:5], "little" if wkb[0] else "big") == 1001


def test_a_named_range_of_ids_is_written_for_every_batch(tmp_path):
    rows = ROWS.set_axis(pd.RangeIndex(5, 35, name="parcel"))
    write_batches([rows[:10], rows[10:]], tmp_path / "s.parquet")
    assert pq.read_table(tmp_path / "s.parquet")["parcel"].to_pylist() == list(range(5, 35))


def test_a_misspelt_geojson_feature_is_not_dropped(tmp_path):
    (tmp_path / "s.geojson").write_text(ROWS.to_json().replace('"Feature"', '"feature"', 1))
    with pytest.raises(gsc.InputError, match=r"1 feature \(0\)"):
        gsc.read_table(tmp_path / "s.geojson")
