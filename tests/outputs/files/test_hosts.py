"""Odd field names, edited model files, and what Windows makes of our folders."""

import io
import json
import os
import tempfile
import zipfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import pyogrio
import pytest

import geospclust as gsc
from geospclust.cli import main
from tests.habits import square

pytestmark = pytest.mark.filterwarnings("ignore::geospclust.GeospclustWarning")
Model = gsc.SpatialClusterRegressor


# Files


def test_a_field_named_geometry_reaches_the_results(tmp_path):
    """A GeoPackage's text field called geometry should be carried along like any other field."""
    rows = square()[0].rename_geometry("shape").assign(geometry="surveyed")
    pyogrio.write_dataframe(rows, tmp_path / "rows.gpkg")
    flags = ["--target=y", "--regions=1", "--outputs=gpkg", "--quiet", f"--out={tmp_path}"]
    assert main(["fit", str(tmp_path / "rows.gpkg"), *flags]) == 0
    found = pyogrio.read_dataframe(tmp_path / "results.gpkg", "observations", read_geometry=False)
    assert (found.astype(str) == "surveyed").all().any()


def rewritten(path, edit):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    manifest = json.loads(members["model.json"])
    edit(manifest["model"], members)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (members | {"model.json": json.dumps(manifest)}).items():
            archive.writestr(name, content)


def test_saved_flags_are_checked(tmp_path):
    """A model file whose remembered exposure is no column name should be refused as damaged."""
    rows, path = square()[0], tmp_path / "model.gsc"
    rows.to_file(tmp_path / "rows.gpkg")
    Model(1, random_state=0).fit(rows, "y").save(path)
    rewritten(path, lambda model, _: model["command_line"].update(exposure=[1]))
    given = [str(path), str(tmp_path / "rows.gpkg"), f"--out={tmp_path / 'new.gpkg'}"]
    assert main(["predict", *given]) == 2


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_saved_places_far_off_the_map_do_not_crash(tmp_path):
    """Absurd kriging places in a model file should give a result or an InputError."""
    rows, path = square()[0], tmp_path / "model.gsc"
    rows["y"] = rows["a"] + np.sin(rows.geometry.x / 300) + np.sin(rows.geometry.y / 300)
    Model(1, spatial_effect=True, random_state=0).fit(rows, "y").save(path)

    def edit(model, members):
        name, content = model["predictor"]["network"]["kriging"]["places"]["array"], io.BytesIO()
        np.save(content, np.full_like(np.load(io.BytesIO(members[name])), 1e300))
        members[name] = content.getvalue()

    rewritten(path, edit)
    with suppress(gsc.InputError):
        gsc.load(path).predict(rows)


# Windows, by way of what is asked of the operating system


def test_outputs_are_not_made_in_an_owner_only_folder(tmp_path, monkeypatch):
    """On Windows a file made in a folder of mode 0o700 stays private after it is moved out."""
    model, modes, mkdir = Model(1, random_state=0).fit(square()[0], "y"), [], os.mkdir

    def recording(path, mode=0o777, **more):
        modes.extend([mode] if Path(path).is_relative_to(tmp_path) else [])
        mkdir(path, mode, **more)

    monkeypatch.setattr(os, "mkdir", recording)
    model.to_file(tmp_path / "regions.gpkg")
    assert 0o700 not in modes


def test_a_forbidden_folder_is_refused_at_once_on_windows(tmp_path, monkeypatch):
    """Writing where access is denied should fail promptly, though Windows' mkdtemp retries."""
    model, tries, mkdir = Model(1, random_state=0).fit(square()[0], "y"), [], os.mkdir

    class Windows:
        name = "nt"

        def __getattr__(self, name):
            return getattr(os, name)

    def denied(path, *arguments, **more):
        if Path(path).parent != tmp_path:
            return mkdir(path, *arguments, **more)
        tries.append(path)
        assert len(tries) < 1000, "still trying"
        raise PermissionError(13, "Access is denied")

    monkeypatch.setattr(tempfile, "_os", Windows())
    monkeypatch.setattr(os, "mkdir", denied)
    with pytest.raises(gsc.InputError, match="Cannot write"):
        model.save(tmp_path / "model.gsc")
