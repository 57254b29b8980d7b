import signal
from pathlib import Path
from xml.etree import ElementTree

import geopandas as gpd
import numpy as np
import openpyxl
import pandas as pd
import pyogrio
import pytest
from matplotlib.colors import to_hex

import geospclust as gsc
from geospclust.outputs.atomic import staged
from geospclust.outputs.colours import PALETTE
from geospclust.outputs.files import gis
from tests.helpers import fit


@pytest.mark.parametrize("suffix", gis.GIS_FORMATS)
def test_regions_read_back_equal(model, tmp_path, suffix):
    model.to_file(tmp_path / f"r{suffix}")
    back, regions = gsc.read_table(tmp_path / f"r{suffix}"), model.regions_
    assert back.crs == (4326 if suffix == ".geojson" else regions.crs)
    assert (
        back.to_crs(regions.crs).symmetric_difference(regions).area.max()
        < 1e-7 * regions.area.min()
    )
    pd.testing.assert_frame_equal(
        back.drop(columns="geometry"),
        regions.drop(columns="geometry"),
        check_dtype=False,
        atol=1e-14,
    )


def test_a_shapefile_comes_with_its_companions_and_the_maps_colours(model, tmp_path):
    model.to_file(tmp_path / "r.shp")
    assert {path.suffix for path in tmp_path.iterdir()} == {
        ".shp",
        ".shx",
        ".dbf",
        ".prj",
        ".cpg",
        ".qml",
    }
    options = ElementTree.parse(tmp_path / "r.qml").findall(".//Option[@name='color']")
    assert [to_hex(np.array(o.get("value").split(","), float) / 255) for o in options] == [
        PALETTE[0],
        PALETTE[1],
    ]


def test_an_old_prj_does_not_outlive_its_shapefile(model, rows, tmp_path):
    model.to_file(tmp_path / "r.shp")
    with pytest.warns(gsc.GeospclustWarning):
        planar = fit(rows.set_crs(None, allow_override=True))
    planar.to_file(tmp_path / "r.shp")
    assert gpd.read_file(tmp_path / "r.shp").crs is None
    with pytest.raises(gsc.InputError, match="WGS84"):
        planar.to_file(tmp_path / "r.geojson")
    with pytest.raises(gsc.InputError, match="format"):
        planar.to_file(tmp_path / "r.kml")


def test_long_names_are_cut_between_characters(rows, tmp_path):
    wide = rows.assign(probability_10=1, probability_11=2, **{"面积平方米数": 3, "tiny": 1e-20})
    with pytest.warns(gsc.GeospclustWarning) as caught:
        gis.write_rows(wide, tmp_path / "r.shp")
    assert "'tiny'" in str(caught[-1].message)
    assert gpd.read_file(tmp_path / "r.shp").loc[
        0, ["probabilit", "probabil_1", "面积平"]
    ].tolist() == [1, 2, 3]


def test_a_geopackage_keeps_clashing_columns(rows, tmp_path):
    with pytest.warns(gsc.GeospclustWarning, match="A -> A_1"):
        gis.write_rows(rows.assign(A=1, fid=7, geom="g"), tmp_path / "r.gpkg")
    assert gpd.read_file(tmp_path / "r.gpkg").loc[9, ["A_1", "fid", "geom"]].tolist() == [1, 7, "g"]


def test_text_cannot_act_as_a_formula(rows, tmp_path):
    risky = rows.iloc[:5].assign(a=-1.5, **{"=head": ["=1+1", "+1", "-x", "@SUM(1)", "fine"]})
    with pytest.warns(gsc.GeospclustWarning, match="4 text values"):
        gis.write_rows(risky, tmp_path / "r.csv")
    back = pd.read_csv(tmp_path / "r.csv")
    assert (back["'=head"].tolist(), back["a"][0]) == (
        ["'=1+1", "'+1", "'-x", "'@SUM(1)", "fine"],
        -1.5,
    )
    gis.write_rows(risky, tmp_path / "r.xlsx")
    cells = openpyxl.load_workbook(tmp_path / "r.xlsx").active["E"][:2]
    assert [(cell.value, cell.data_type) for cell in cells] == [("=head", "s"), ("=1+1", "s")]


def test_a_table_keeps_the_geometry_unless_its_columns_hold_it(rows, tmp_path):
    gis.write_rows(rows.assign(x=1.0), tmp_path / "r.csv")
    assert pd.read_csv(tmp_path / "r.csv")["geometry"].str.startswith("POINT").all()
    gis.write_rows(rows.assign(e=rows.geometry.x, n=rows.geometry.y), tmp_path / "r.csv")
    assert "geometry" not in pd.read_csv(tmp_path / "r.csv")


def test_a_failed_write_leaves_the_old_file(model, tmp_path, monkeypatch):
    def half_written(frame, path, **_):
        path.write_text("half")
        raise OSError("disk full")

    (tmp_path / "r.gpkg").write_text("old")
    monkeypatch.setattr(pyogrio, "write_dataframe", half_written)
    with pytest.raises(OSError, match="disk full"):
        model.to_file(tmp_path / "r.gpkg")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_ctrl_c_waits_until_all_files_are_in_place(tmp_path, monkeypatch, request):
    # A shell starts its background jobs with the signal ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    move = Path.replace
    monkeypatch.setattr(
        Path, "replace", lambda *paths: (signal.raise_signal(signal.SIGINT), move(*paths))
    )
    with pytest.raises(KeyboardInterrupt), staged(tmp_path) as folder:
        for name in "ab":
            (folder / name).touch()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a", "b"]
