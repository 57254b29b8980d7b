"""Writing where there are files already: nothing of the user's is lost."""

import os
import shutil
import sqlite3
import stat
import subprocess
import sys
import zipfile
from contextlib import closing
from pathlib import Path

import geopandas as gpd
import pytest

import geospclust as gsc
from geospclust.cli import main
from geospclust.outputs.atomic import staged
from geospclust.outputs.colours import PALETTE
from geospclust.outputs.files import gis, styles
from tests.faults import N, sales
from tests.helpers import ROOT

pytestmark = pytest.mark.usefixtures("here")
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX modes, links or pipes")

FIT = ["--target=value", "--regions=1", "--out=out", "--overwrite", "--quiet"]
EVALUATE = [*FIT, "--folds=2", "--refits=0", "--no-compare"]
STYLES = "SELECT styleQML, useAsDefault FROM layer_styles WHERE f_table_name = 'regions'"


def query(path, sql, *values):
    with closing(sqlite3.connect(path)) as database, database:
        return database.execute(sql, values).fetchall()


def contents(folder):
    return {file.name: file.read_bytes() for file in Path(folder).iterdir()}


def qgis_style(count):
    return styles.qgis_style(PALETTE[:count])


def edited(style):
    return style.replace("</qgis>", "<layerOpacity>0.4</layerOpacity></qgis>")


def add_users_work(path):
    sales().to_file(path, layer="parcels")
    query(path, "CREATE TABLE notes (note TEXT)")
    query(path, "INSERT INTO notes VALUES ('check the east')")


def assert_users_work_is_kept(path):
    assert gpd.read_file(path, layer="parcels").equals(sales())
    assert query(path, "SELECT * FROM notes") == [("check the east",)]
    assert query(path, "PRAGMA integrity_check") == [("ok",)]


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("first_run")
    sales().to_file(folder / "sales.gpkg")
    assert main(["fit", str(folder / "sales.gpkg"), *FIT, f"--out={folder / 'out'}"]) == 0
    return folder / "out"


@pytest.fixture
def out(first_run, here):
    """The folder ``out`` as an earlier fit left it, and other rows in ``new.gpkg``."""
    sales(400, seed=1).to_file("new.gpkg")
    return Path(shutil.copytree(first_run, "out"))


# GeoPackages


def test_results_open_styled_and_without_a_warning_in_an_older_gis(first_run):
    assert query(first_run / "results.gpkg", "PRAGMA user_version")[0][0] < 10400
    assert query(first_run / "results.gpkg", STYLES) == [(qgis_style(1), 1)]


def test_to_file_keeps_the_rest_of_a_geopackage(model):
    add_users_work("project.gpkg")
    for _ in range(2):
        model.to_file("project.gpkg")
    assert_users_work_is_kept("project.gpkg")
    assert len(gpd.read_file("project.gpkg", layer="regions")) == 2
    assert query("project.gpkg", STYLES) == [(qgis_style(2), 1)]
    assert list(contents(".")) == ["project.gpkg"]  # a .qml would restyle the parcels too


def test_a_lone_layer_of_regions_stays_alone(model):
    for _ in range(2):
        model.to_file("r.gpkg")
    assert gpd.list_layers("r.gpkg")["name"].tolist() == ["regions"]
    assert Path("r.qml").read_text() == qgis_style(2)


def test_the_users_own_layer_of_our_name_is_kept(model):
    sales().to_file("project.gpkg", layer="Regions")
    for _ in range(2):
        with pytest.warns(gsc.GeospclustWarning, match="'regions_1'"):
            model.to_file("project.gpkg")
    names = set(gpd.list_layers("project.gpkg")["name"])
    assert names == {"Regions", "regions_1", "layer_styles"}
    assert len(gpd.read_file("project.gpkg", layer="Regions")) == N


def test_every_command_keeps_the_rest_of_a_geopackage(out, predict):
    layers = {"results": "observations", "held_out": "held_out", "new": "predictions"}
    for name in layers:
        add_users_work(out / f"{name}.gpkg")
    style = edited(qgis_style(1))
    query(out / "results.gpkg", "UPDATE layer_styles SET styleQML = ?", style)
    (out / "regions.qml").write_text(style)
    assert main(["fit", "new.gpkg", *FIT]) == 0
    for _ in range(2):
        assert main(["evaluate", "new.gpkg", *EVALUATE]) == 0
        predict("new.gpkg", "out/new.gpkg", "--overwrite")
    for name, layer in layers.items():
        assert_users_work_is_kept(out / f"{name}.gpkg")
        assert len(gpd.read_file(out / f"{name}.gpkg", layer=layer)) == 400
        assert f"{layer}_1" not in set(gpd.list_layers(out / f"{name}.gpkg")["name"])
    assert query(out / "results.gpkg", STYLES) == [(style, 1)]
    assert (out / "regions.qml").read_text() == style


def test_a_stored_style_is_refreshed_and_the_users_default_stays(model, out):
    path = out / "results.gpkg"
    query(path, "UPDATE layer_styles SET useAsDefault = 0")
    columns = "f_table_name, styleName, styleQML, useAsDefault"
    query(path, f"INSERT INTO layer_styles ({columns}) VALUES ('regions', 'mine', '<qgis/>', 1)")
    model.to_file(path)
    assert query(path, STYLES) == [(qgis_style(2), 0), ("<qgis/>", 1)]


@pytest.mark.parametrize("deleted", [False, True])
def test_a_journal_left_by_a_crash_does_not_alter_new_results(model, out, deleted):
    path, copy = out / "results.gpkg", Path("crashed.gpkg")
    with closing(sqlite3.connect(path, isolation_level=None)) as other:
        other.execute("PRAGMA journal_mode = WAL")
        other.execute("DELETE FROM observations WHERE fid > 100")
        shutil.copy(f"{path}-wal", f"{copy}-wal")
        if not deleted:
            shutil.copy(path, copy)
    model.to_file(copy)
    assert not Path(f"{copy}-wal").exists()
    assert query(copy, "PRAGMA integrity_check") == [("ok",)]
    assert query(copy, "SELECT count(*) FROM regions") == [(2,)]
    if not deleted:
        assert query(copy, "SELECT count(*) FROM observations") == [(100,)]


def test_a_geopackage_that_is_open_is_refused_before_the_fit(out, capsys):
    with closing(sqlite3.connect(out / "results.gpkg", isolation_level=None)) as other:
        other.execute("PRAGMA journal_mode = WAL")
        other.execute("DELETE FROM observations WHERE fid > 100")
        before = contents(out)
        assert main(["fit", "new.gpkg", *FIT]) == 2
        assert contents(out) == before
    printed = capsys.readouterr()
    assert "open in another program" in printed.err
    assert not printed.out


def test_another_kind_of_database_is_not_replaced(model, here):
    query("notes.gpkg", "CREATE TABLE notes AS SELECT 1")
    before = contents(here)
    with pytest.raises(gsc.InputError, match="Move it away"):
        model.to_file("notes.gpkg")
    assert contents(here) == before


# Styles


def test_our_style_is_refreshed_and_an_edited_one_kept(model):
    style = Path("regions.qml")
    style.write_text(qgis_style(5), newline="\r\n")
    model.to_file("regions.shp")
    assert style.read_text() == qgis_style(2)
    style.write_text(edited(qgis_style(2)))
    model.to_file("regions.geojson")
    assert style.read_text() == edited(qgis_style(2))


def test_a_kept_style_that_hides_a_region_is_pointed_out(model):
    Path("regions.qml").write_text(edited(qgis_style(1)))
    with pytest.warns(gsc.GeospclustWarning, match="no colour for region 1"):
        model.to_file("regions.fgb")


def test_a_zipped_shapefile_keeps_its_other_members(model):
    mine = {"r.qml": edited(qgis_style(2)), "docs/readme.txt": "Sources"}
    with zipfile.ZipFile("r.shp.zip", "w") as archive:
        for name, text in (mine | {"r.shp": "old", "r.qix": "old"}).items():
            archive.writestr(name, text)
    model.to_file("r.shp.zip")
    with zipfile.ZipFile("r.shp.zip") as archive:
        assert {name: archive.read(name).decode() for name in mine} == mine
        assert "r.qix" not in archive.namelist()
    assert len(gsc.read_table("r.shp.zip")) == 2


# Paths, permissions and links


@pytest.mark.parametrize("suffix", gis.GIS_FORMATS)
@pytest.mark.parametrize("stem", ["new!data/r", "~/r", "~r", "wow!", "a;b?c#d.e"])
def test_a_path_is_taken_as_a_shell_takes_it(model, here, monkeypatch, stem, suffix):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(here / "home"))
    for _ in range(2):
        model.to_file(stem + suffix)
    path = here / (stem.replace("~/", "home/") + suffix)
    files = [file for file in here.rglob("*") if file.is_file()]
    assert all(str(file).startswith(str(path).removesuffix(suffix)) for file in files)
    for file in files:
        file.rename(here / file.name.replace(path.name.removesuffix(suffix), "plain", 1))
    assert len(gsc.read_table(f"plain{suffix}")) == 2


def test_a_tilde_is_home_for_models_and_commands(model, here, monkeypatch, predict):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(here / "home"))
    model.save("~/model.gsc")
    sales().to_file("home/in.gpkg")
    predict("~/in.gpkg", "~/out.parquet")
    assert main(["predict", "~/model.gsc", "~/in.gpkg", "--out=~/out.parquet"]) == 2
    assert sorted(contents("home")) == ["in.gpkg", "model.gsc", "out.parquet"]


@posix_only
@pytest.mark.parametrize("name", ["model.gsc", "r.gpkg", "r.shp"])
def test_permissions_and_links_survive(model, name):
    write = model.save if name == "model.gsc" else model.to_file
    real = Path("elsewhere", f"real{Path(name).suffix}")
    write(real)
    real.chmod(0o640)
    Path(name).symlink_to(real)
    before = real.stat().st_ino, sorted(contents("elsewhere"))
    write(name)
    assert Path(name).is_symlink()
    assert real.stat().st_ino != before[0]
    assert sorted(contents("elsewhere")) == before[1]
    assert stat.S_IMODE(real.stat().st_mode) == 0o640
    assert name == "model.gsc" or len(gsc.read_table(real)) == 2


# Failures


def lock(monkeypatch, is_locked):
    """Fail moves as Windows does for a file that is open."""
    move = os.replace

    def attempt(source, target):
        if is_locked(Path(target)):
            raise PermissionError(13, "The file is in use by another process", str(target))
        move(source, target)

    monkeypatch.setattr(os, "replace", attempt)


def test_a_locked_output_leaves_all_earlier_outputs_as_they_were(out, monkeypatch, capsys):
    (out / "regions.qix").write_text("an index, which a new shapefile removes")
    (out / "map.html").unlink()
    before = contents(out)
    lock(monkeypatch, (out / "results.gpkg").resolve().__eq__)
    assert main(["fit", "new.gpkg", *FIT]) == 2
    assert contents(out) == before
    assert "results.gpkg': The file is in use" in capsys.readouterr().err


def test_a_file_that_cannot_be_put_back_is_kept_and_named(here, monkeypatch):
    Path("a").write_text("old")
    moves = iter([False, True, True])
    lock(monkeypatch, lambda _: next(moves))
    with pytest.raises(PermissionError, match="kept as") as caught, staged(here) as folder:
        for name in "ab":
            (folder / name).write_text("new")
    assert Path(str(caught.value).split("kept as ")[1][:-1]).read_text() == "old"


@posix_only
@pytest.mark.slow
def test_fit_writes_its_files_when_nobody_reads_what_it_prints():
    sales().to_file("in.gpkg")
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer, "w") as pipe:
        command = [sys.executable, "-m", "geospclust", "fit", "in.gpkg", *FIT[:-1]]
        assert subprocess.run(command, stdout=pipe, stderr=pipe, timeout=120).returncode == 0
    assert len(gpd.read_file("out/results.gpkg", layer="observations")) == N


def test_a_style_of_the_first_release_is_known_as_ours():
    first = (ROOT / "tests/fixtures/version1/twelve_regions.qml").read_text()
    assert styles.is_unedited(first)
    assert not styles.is_unedited(first.replace("0,114,178", "230,159,0"))
    assert not styles.is_unedited(qgis_style(2).replace("0,114,178", "230,159,0"))
