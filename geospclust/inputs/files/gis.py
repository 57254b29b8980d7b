"""The formats that GDAL reads, zipped or not."""

from __future__ import annotations

import os
import re
import tempfile
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio

from geospclust.errors import InputError, warn
from geospclust.inputs import text
from geospclust.inputs.files import geojson
from geospclust.inputs.files.columns import Conventions, with_types
from geospclust.inputs.files.decoding import guessed_decoder
from geospclust.inputs.files.names import free_name, one_layer

SUFFIXES = (".shp", ".zip", ".gpkg", ".gdb", ".geojson", ".json", ".fgb", ".kml", ".kmz")
_ARCHIVES = (".zip", ".kmz")
_MEMBER = re.compile(r"(?i)(.*?\.gdb)/.*|(.*\.(?:shp|gpkg))")
_LESSER_MEMBER = re.compile(r"(?i)(.*\.(?:geojson|fgb|kml))")  # often previews of the above
_BYTES = "ISO-8859-1"  # gives one character for each byte, so nothing is lost
_DEFAULT_LANGUAGES = (b"\x00", b"\x03", b"\x57")  # what programs write, whatever the text is
_KML_DISPLAY = ("altitudeMode", "tessellate", "extrude", "visibility", "drawOrder", "icon")
_KML_EMPTY = ("id", "Name", "description", "Description", "timestamp", "begin", "end", "snippet")


@contextmanager
def _plain_path(path: Path) -> Iterator[Path]:
    """The file under a path with no "!", which pyogrio would take for the inside of an archive."""
    path = path.absolute()
    if "!" not in str(path) or os.name == "nt":
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        for part in path.parent.iterdir():
            if part.stem == path.stem:
                Path(folder, part.name.replace("!", "_")).symlink_to(part)
        yield Path(folder, path.name.replace("!", "_"))


def _layers(source: str, wanted: str | None) -> list[str]:
    layers = pyogrio.list_layers(source)
    return [str(name) for name, kind in layers if kind or name == wanted or len(layers) == 1]


def _in_archive(path: Path, name: str, wanted: str | None) -> tuple[str, str | None]:
    """The member and layer to read. Where names repeat, they are told apart by their folders."""
    with zipfile.ZipFile(path) as archive:
        files = [file for file in archive.namelist() if "__MACOSX" not in file]
    members = [m[1] or m[2] for file in files if (m := _MEMBER.fullmatch(file))]
    if not members and any(re.fullmatch(r"(?i)[^/]*\.gdbtable", file) for file in files):
        raise InputError(
            f"{name} holds the inside of a geodatabase. Zip the .gdb folder itself, or unzip it."
        )
    members = members or list(filter(_LESSER_MEMBER.fullmatch, files))
    found: list[tuple[str, str | None, list[str]]] = []  # member, layer, names from short to long
    for member in dict.fromkeys(members):
        inner = PurePosixPath(member)
        own = [inner.stem, str(inner.with_suffix("")), member]
        layers = [] if inner.suffix.lower() == ".shp" else _layers(_zipped(path, member), wanted)
        if inner.suffix.lower() == ".shp":
            found.append((member, None, own))
        for layer in layers:
            found.append((member, layer, [layer, *own * (len(layers) == 1), f"{member}/{layer}"]))
    every = [alias for *_, aliases in found for alias in set(aliases)]
    choices = {}
    for member, part, aliases in found:
        unique = [alias for alias in aliases if every.count(alias) == 1] or aliases[-1:]
        choices[wanted if wanted in unique else unique[0]] = member, part
    return choices[one_layer(name, list(map(str, choices)), wanted)]


def _zipped(path: Path, member: str) -> str:
    return f"/vsizip/{{{path}}}/{member}"


def _beside(path: Path, member: str | None, suffix: str) -> bytes | None:
    """The start of another part of a shapefile, or None if it is not there."""
    if member is None:
        for part in path.parent.iterdir():
            if part.stem == path.stem and part.suffix.lower() == suffix:
                with part.open("rb") as stream:
                    return stream.read(32)
        return None
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            if name[:-4] == member[:-4] and name[-4:].lower() == suffix:
                with archive.open(name) as packed:
                    return packed.read(32)
    return None


def _lacks_encoding(path: Path, member: str | None) -> bool:
    """Whether this is a shapefile with no .cpg, and no more than a default in its .dbf header."""
    if Path(member or path).suffix.lower() != ".shp" or _beside(path, member, ".cpg"):
        return False
    return (_beside(path, member, ".dbf") or b"")[29:30] in _DEFAULT_LANGUAGES


def _decoded(frame: pd.DataFrame, source: str) -> pd.DataFrame:
    """A frame that was read byte for character, with its names and text in their true encoding."""
    texts = [name for name, column in frame.items() if text.is_text(column)]
    distinct = [*frame.columns, *(value for name in texts for value in frame[name].unique())]
    raw = {v: v.encode(_BYTES) for v in distinct if isinstance(v, str) and not v.isascii()}
    if not raw:
        return frame
    decoder = guessed_decoder(b"\n".join(raw.values()), source)
    true = {value: decoder(data) for value, data in raw.items()}
    for name in texts:
        frame[name] = frame[name].mask(frame[name].isin(true), frame[name].map(true))
    return frame.rename(columns=true)


def _from_kml(frame: pd.DataFrame) -> pd.DataFrame:
    """Drop the fields that GDAL adds to every KML layer, and type data that came as text."""
    unused = [
        n for n in _KML_EMPTY if n in frame and frame[n].astype("string").fillna("").eq("").all()
    ]
    frame = frame.drop(columns=[*unused, *_KML_DISPLAY], errors="ignore")
    names = [n for n, column in frame.items() if text.is_text(column) and n not in _KML_EMPTY]
    words = pd.DataFrame({name: text.trimmed(frame[name]) for name in names})
    return frame.assign(**with_types(words, words, Conventions(usual_decimal=".")))


def _with_exact_integers(
    frame: pd.DataFrame, info: dict[str, Any], source: str, **options: Any
) -> pd.DataFrame:
    """Read integers with gaps again through Arrow: as floats they lose their last digits."""
    whole = [
        name
        for name, dtype in zip(info["fields"], info["dtypes"], strict=True)
        if str(dtype).startswith("int") and frame[name].dtype.kind == "f"
    ]
    large = [name for name in whole if frame[name].abs().max() >= 2**53]
    exact = pyogrio.read_arrow(source, columns=large, **options)[1] if large else None
    for name in whole:
        frame[name] = (
            pd.Int64Dtype().__from_arrow__(exact[name])
            if exact is not None and name in large
            else frame[name].astype("Int64")
        )
    return frame


def _id_name(frame: pd.DataFrame, info: dict[str, Any]) -> str | None:
    """What to call the feature ids, or None if they are only row numbers or a column's copy."""
    name = info["fid_column"]
    if info["driver"] == "GeoJSON":
        if np.array_equal(frame.index, np.arange(len(frame))):
            return None
        name = name or "id"
    elif not name:
        return None
    if name in frame.columns and frame[name].tolist() == frame.index.tolist():
        return None
    return free_name(name, frame.columns)


def _with_field_named_geometry(
    frame: gpd.GeoDataFrame, info: dict[str, Any], source: str, **options: Any
) -> gpd.GeoDataFrame:
    """pyogrio puts the shapes in that field's place. Here they take another name."""
    field = pyogrio.read_dataframe(source, columns=["geometry"], read_geometry=False, **options)
    name = free_name("geometry", frame.columns)
    frame = frame.rename_geometry(name).assign(geometry=field["geometry"].array)
    return frame[[*info["fields"], name]]


def read_layer(path: Path, layer: str | None, encoding: str | None, keep_ids: bool) -> pd.DataFrame:
    """One layer. With ``keep_ids``, its feature ids are a named index if it has any."""
    with ExitStack() as stack:
        plain = stack.enter_context(_plain_path(path))
        if is_json := path.suffix.lower() in geojson.SUFFIXES:
            plain, encoding = stack.enter_context(geojson.in_utf8(plain, encoding)), None
        remarks = stack.enter_context(warnings.catch_warnings(record=True))
        warnings.simplefilter("always")
        member, source = None, str(plain)
        if path.suffix.lower() in _ARCHIVES:
            member, layer = _in_archive(plain, path.name, layer)
            source = _zipped(plain, member)
        inner = Path(member or path)
        if inner.suffix.lower() == ".shp":
            for suffix in (".dbf", ".shx"):
                if _beside(path, member, suffix) is None:
                    raise InputError(
                        f"{inner.stem}{suffix} is missing. A shapefile is several files; keep "
                        "them together."
                    )
            if member is None:
                one_layer(path.name, [path.stem], layer)  # refuses any other name
            layer = None
        elif member is None:
            layer = one_layer(path.name, _layers(source, layer), layer)
        undeclared = encoding is None and _lacks_encoding(path, member)
        options = {"layer": layer, "encoding": _BYTES if undeclared else encoding}
        info = pyogrio.read_info(source, **options)
        frame = pyogrio.read_dataframe(source, on_invalid="fix", fid_as_index=True, **options)
        if isinstance(frame, gpd.GeoDataFrame) and "geometry" in info["fields"]:
            frame = _with_field_named_geometry(frame, info, source, **options)
        frame = _with_exact_integers(frame, info, source, **options)
        if is_json:
            geojson.check_complete(plain, len(frame))
    for remark in dict.fromkeys(str(remark.message) for remark in remarks):
        warn("reader", f"While reading {path.name}: {remark}")
    if undeclared:
        frame = _decoded(frame, inner.name)
    if "KML" in info["driver"]:
        frame = _from_kml(frame)
    name = _id_name(frame, info) if keep_ids else None
    return frame.reset_index(drop=True) if name is None else frame.rename_axis(name)
