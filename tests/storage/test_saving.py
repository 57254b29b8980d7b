import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import geospclust as gsc
from tests.helpers import fit


def test_a_saved_model_is_identical(rows, tmp_path):
    rows["y"] += np.sin(rows.geometry.y / 900)
    model = fit(
        rows,
        "auto",
        spatial_effect=True,
        solver=gsc.EM(rounds=2),
        neighbors=gsc.DistanceBand(2000),
        crs=rows.crs,
    )
    model.save(tmp_path / "m.gsc")
    back = gsc.load(tmp_path / "m.gsc")
    np.testing.assert_array_equal(back.predict_interval(rows), model.predict_interval(rows))
    for name in ("regions_", "observations_", "selection_"):
        pd.testing.assert_frame_equal(getattr(back, name), getattr(model, name), check_exact=True)
    assert (back.solver, back.neighbors, str(back.summary())) == (
        model.solver,
        model.neighbors,
        str(model.summary()),
    )
    for name, each in (("a", model), ("b", back)):
        each.report(tmp_path / name)
    assert (tmp_path / "a").read_text() == (tmp_path / "b").read_text()
    with zipfile.ZipFile(tmp_path / "m.gsc") as archive:
        assert {Path(name).suffix for name in archive.namelist()} == {".json", ".npy", ".parquet"}


def test_cut_foreign_and_newer_files_are_told_apart(model, tmp_path):
    path = tmp_path / "m.gsc"
    model.save(path)
    whole = path.read_bytes()
    for content, message in (
        (whole[:-200], "cut short"),
        (whole[:99] + bytes(50) + whole[149:], "damaged"),
        (b"\x80\x04", "not a geospclust"),
    ):
        path.write_bytes(content)
        with pytest.raises(gsc.InputError, match=message):
            gsc.load(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("model.json", json.dumps({"format": "geospclust-model", "version": 99}))
    with pytest.raises(gsc.InputError, match="Upgrade"):
        gsc.load(path)
