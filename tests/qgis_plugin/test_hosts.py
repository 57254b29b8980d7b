"""Profiles, engines and field names as QGIS really has them."""

import json
import os
import site
import subprocess
import sys
import venv
from pathlib import Path
from types import SimpleNamespace

import pytest

import geospclust as gsc
from geospclust.cli import main
from tests.habits import square

pytestmark = pytest.mark.filterwarnings("ignore::geospclust.GeospclustWarning")
Model = gsc.SpatialClusterRegressor
QGIS_PYTHON = os.environ.get("GEOSPCLUST_QGIS_PYTHON", "/usr/bin/python3")


def test_the_plugin_goes_into_the_profile_that_qgis_will_open(tmp_path, monkeypatch):
    """From 3.32 on QGIS opens lastProfile unless told otherwise, so the plugin belongs there."""
    monkeypatch.setattr(sys, "platform", "linux")
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path))
    profiles = tmp_path / "QGIS/QGIS3/profiles"
    for name in ("default", "work"):
        (profiles / name).mkdir(parents=True)
    (profiles / "profiles.ini").write_text("[core]\nlastProfile=work\n")
    assert main(["qgis", "install"]) == 0
    assert (profiles / "work/python/plugins/geospclust_qgis").is_dir()


@pytest.mark.skipif(os.name == "nt", reason="builds a POSIX environment")
def test_an_engine_that_cannot_load_torch_is_not_called_ready(tmp_path):
    """Setting up should reject a Python in which geospclust is present but cannot fit."""
    assert main(["qgis", "install", "--profile", str(tmp_path / "profile")]) == 0
    venv.create(tmp_path / "engine", symlinks=True)
    [packages] = tmp_path.glob("engine/lib/*/site-packages")
    paths = [str(Path(gsc.__file__).parents[1]), *site.getsitepackages()]
    (packages / "broken.pth").write_text(
        "\n".join([*paths, "import sys; sys.modules['torch'] = None\n"])
    )
    script = "import sys; from geospclust_qgis import engine; engine.check(sys.argv[1])"
    done = subprocess.run(
        [sys.executable, "-c", script, tmp_path / "engine/bin/python"],
        cwd=tmp_path / "profile/python/plugins",
        capture_output=True,
        text=True,
    )
    assert "EngineError" in done.stderr


IN_QGIS = """
import json, os, random, sys
from qgis import core
profile, tool, field, given, output = json.loads(sys.argv[1])
application = core.QgsApplication([], True, profile)
application.initQgis()
sys.path += [application.pkgDataPath() + "/python/plugins", profile + "/python/plugins"]
import geospclust_qgis, processing
processing.core.Processing.Processing.initialize()
plugin = geospclust_qgis.classFactory(None)
plugin.initProcessing()
layer = core.QgsVectorLayer(
    "Point?crs=EPSG:32633&field=a:double&field=y:double&field=%s:double" % field, "rows", "memory"
)
draw = random.Random(0)
for _ in range(200):
    east, north, a = draw.uniform(0, 1e4), draw.uniform(0, 1e4), draw.gauss(0, 1)
    row = core.QgsFeature(layer.fields())
    row.setGeometry(core.QgsGeometry.fromPointXY(core.QgsPointXY(5e5 + east, 4e6 + north)))
    row.setAttributes([a, (-2 if east > 5e3 else 2) * a + draw.gauss(0, 0.2), 1000.0])
    layer.dataProvider().addFeature(row)
try:
    found = processing.run(tool, dict(given, INPUT=layer, **{output: "TEMPORARY_OUTPUT"}))[output]
    result = {"fields": found.fields().names()}
    if "size" in result["fields"]:
        result["size"] = sum(row["size"] for row in found.getFeatures())
except core.QgsProcessingException as error:
    result = {"error": str(error)}
print(json.dumps(result), flush=True)
os._exit(0)
"""


@pytest.fixture
def in_qgis(tmp_path):
    """Runs a tool on 200 points that have ``a``, ``y`` and one more field, which is always 1000."""
    if not Path(QGIS_PYTHON).exists() or subprocess.call([QGIS_PYTHON, "-c", "import qgis.core"]):
        pytest.skip("needs QGIS: set GEOSPCLUST_QGIS_PYTHON")
    assert main(["qgis", "install", "--profile", str(tmp_path / "profile")]) == 0

    def run(*request):
        done = subprocess.run(
            [QGIS_PYTHON, "-E", "-c", IN_QGIS, json.dumps([str(tmp_path / "profile"), *request])],
            env=os.environ | {"QT_QPA_PLATFORM": "offscreen", "XDG_RUNTIME_DIR": str(tmp_path)},
            capture_output=True,
            text=True,
            check=True,
            timeout=300,
        )
        return json.loads(done.stdout.splitlines()[-1])

    return run


def predicted_in_qgis(in_qgis, tmp_path, field):
    Model(2, random_state=0).fit(square()[0], "y").save(tmp_path / "model.gsc")
    return in_qgis("geospclust:predict", field, {"MODEL": str(tmp_path / "model.gsc")}, "OUTPUT")


def test_a_size_field_named_area_is_the_field(in_qgis):
    """Picking the layer's own field called area should count that field, not square kilometres."""
    given = {"RESPONSE": "y", "COVARIATES": ["a"], "N_REGIONS": 2, "SIZE": "area", "MIN_SIZE": 0.2}
    found = in_qgis("geospclust:findregions", "area", given, "REGIONS")
    assert found.get("size") == pytest.approx(200_000), found


def test_the_region_comes_back_beside_a_field_named_geometry(in_qgis, tmp_path):
    """Predict should add both of its fields whatever the layer's own are called."""
    found = predicted_in_qgis(in_qgis, tmp_path, "geometry")
    assert {"region", "predicted"} <= set(found.get("fields", [])), found


def test_an_unused_field_that_differs_only_in_case_does_not_stop_predict(in_qgis, tmp_path):
    """A layer with both y and Y, neither of which the model needs, should still be predicted."""
    found = predicted_in_qgis(in_qgis, tmp_path, "Y")
    assert "predicted" in found.get("fields", []), found


def test_remedies_are_worded_for_the_dialog(in_qgis):
    given = {"RESPONSE": "y", "COVARIATES": ["a"], "N_REGIONS": 3, "MIN_SIZE": 150}
    error = in_qgis("geospclust:findregions", "b", given, "REGIONS")["error"]
    assert "Lower “Smallest region” or “Number of regions”" in error


@pytest.fixture
def installer(tmp_path, monkeypatch):
    """The plugin's installer on a stand-in for Windows, where no program is really run."""
    assert main(["qgis", "install", "--profile", str(tmp_path / "profile")]) == 0
    monkeypatch.syspath_prepend(tmp_path / "profile/python/plugins")
    for name in [name for name in sys.modules if name.startswith("geospclust_qgis")]:
        monkeypatch.delitem(sys.modules, name)
    from geospclust_qgis import installer

    monkeypatch.setattr(installer, "sys", SimpleNamespace(platform="win32", prefix=str(tmp_path)))
    monkeypatch.setenv("LOCALAPPDATA", str(tmp_path / "Local"))
    monkeypatch.setattr(installer.shutil, "which", {"python3": "osgeo4w", "py": "plain"}.get)
    return installer


@pytest.mark.parametrize("lent", [True, False])
def test_a_python_whose_environments_lack_ssl_is_mended_or_passed_over(
    installer, tmp_path, monkeypatch, lent
):
    folder, made = installer._new_folder(), []
    (tmp_path / "OSGeo4W/bin").mkdir(parents=True)
    monkeypatch.setenv("OSGEO4W_ROOT", str(tmp_path / "OSGeo4W") if lent else "")

    def call(command, *_):
        if "venv" in command:
            made.append(command[0])
            return (folder / "Lib/site-packages").mkdir(parents=True)
        assert "ssl" in command[-1]
        return made[-1] == "osgeo4w" and not list(folder.glob("Lib/site-packages/*.pth"))

    monkeypatch.setattr(installer.engine, "call", call)
    installer._create(folder, "python.exe", bool)
    assert made == (["osgeo4w"] if lent else ["osgeo4w", "plain"])
    below = str(folder.relative_to(tmp_path / "Local"))
    assert (
        len(rf"C:\Users\twenty-letters-name1\AppData\Local\{below}\Lib\site-packages") + 171 < 260
    )
