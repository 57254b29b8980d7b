"""Whatever is done to a saved model, using it gives a result or an ``InputError``."""

import io
import json
import re
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import geospclust as gsc
from tests.helpers import ROOT

pytestmark = pytest.mark.filterwarnings("ignore")
RELEASED = ROOT / "tests/fixtures/version1"
ODD_VALUES = [None, True, -1, 0, 3, 1e300, "", "inf", "x", [], [1, 2, 3], {}, {"array": "no"}]


def members(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def zipped(content, path):
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in content.items():
            archive.writestr(name, data)
    return path


def npy(values, declared=None):
    buffer = io.BytesIO()
    header = {"descr": values.dtype.str, "fortran_order": False, "shape": declared or values.shape}
    np.lib.format.write_array_header_1_0(buffer, header)
    return buffer.getvalue() + values.tobytes()


def slots(node):
    """Every container in a JSON tree, with each of its keys."""
    keys = node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ()
    for key in keys:
        yield node, key
        yield from slots(node[key])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("damaged")


@pytest.fixture(scope="module", params=["version 1", "current"])
def sound(request, folder):
    """The members of a model with a category, a field and polygons that overrule the gate."""
    path = RELEASED / "every_record.gsc"
    if request.param == "current":
        gsc.load(path).save(path := folder / "current.gsc")
    return members(path)


@pytest.fixture(scope="module")
def new():
    return gsc.read_table(RELEASED / "every_record.csv", crs=32633)


def use(path, new):
    try:
        model = gsc.load(path)
        return model.predict_interval(new).shape, len(model.diagnostics())
    except gsc.InputError:
        return None


@pytest.mark.parametrize(
    "edit", ["wrong shape", "index out of range", "huge declared size", "type"]
)
def test_every_array_is_checked(sound, folder, edit):
    tried = 0
    for name in (name for name in sound if name.endswith(".npy")):
        values = np.load(io.BytesIO(sound[name]))
        if not values.size or (edit == "index out of range" and values.dtype.kind != "i"):
            continue
        edited = {
            "wrong shape": lambda v=values: npy(v[..., :-1]),
            "index out of range": lambda v=values: npy(v + 2**30),
            "huge declared size": lambda v=values: npy(v, (10**10, *v.shape[1:])),
            "type": lambda v=values: npy(v.astype("S8")),
        }[edit]()
        with pytest.raises(gsc.InputError, match="damaged"):
            gsc.load(zipped(sound | {name: edited}, folder / "edited.gsc"))
        tried += 1
    assert tried >= 5


@settings(max_examples=120)
@given(data=st.data())
def test_edited_json_gives_a_result_or_an_input_error(sound, folder, new, data):
    manifest = json.loads(sound["model.json"])
    found = list(slots(manifest))
    node, key = found[data.draw(st.integers(0, len(found) - 1))]
    if data.draw(st.integers(0, 5)):
        node[key] = data.draw(st.sampled_from(ODD_VALUES))
    else:
        del node[key]
    path = zipped(sound | {"model.json": json.dumps(manifest)}, folder / "edited.gsc")
    assert use(path, new) in (None, ((len(new), 2), 3))


@settings(max_examples=40)
@given(data=st.data())
def test_edited_bytes_give_a_result_or_an_input_error(sound, folder, new, data):
    name = data.draw(st.sampled_from(sorted(sound)))
    content, at = sound[name], data.draw(st.integers(0, len(sound[name]) - 1))
    content = content[:at] + data.draw(st.binary(min_size=1, max_size=8)) + content[at + 4 :]
    path = zipped(sound | {name: content}, folder / "edited.gsc")
    assert use(path, new) in (None, ((len(new), 2), 3))


def test_the_docs_describe_every_key_and_no_key_is_a_class_name(folder):
    gsc.load(RELEASED / "every_record.gsc").save(folder / "described.gsc")
    manifest = json.loads(members(folder / "described.gsc")["model.json"])
    for open_ended in ("settings", "versions"):
        manifest["model"][open_ended] = {}
    keys = {key for _, key in slots(manifest) if isinstance(key, str)}
    described = set(re.findall(r"\w+", (ROOT / "docs/saved-models.md").read_text()))
    assert keys - described == set()
    assert all(key.islower() for key in keys)
