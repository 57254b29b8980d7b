"""The ``.gsc`` file: a zip of JSON, numpy arrays and Parquet tables, with no pickle.

Records are stored by class name and field name. Renaming or adding a field of any class in
``_RECORDS`` therefore changes the format: raise ``VERSION``, migrate older files in ``read``,
and keep a file of the old version among the tests.
"""

from __future__ import annotations

import dataclasses
import io
import json
import zipfile
import zlib
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa
import shapely
import torch
from pyproj import CRS
from scipy import sparse

from geospclust.errors import InputError, warn
from geospclust.inputs.encoding import Categorical, Encoder, Numeric
from geospclust.inputs.response import Response
from geospclust.inputs.training import Rows
from geospclust.model.evidence import Posterior
from geospclust.model.field import Kriging, Waves
from geospclust.model.gate import Gate
from geospclust.model.hidden import Hidden
from geospclust.model.network import Network
from geospclust.model.settings import EM, Annealed
from geospclust.outputs.atomic import replacing
from geospclust.result import Predictor, Result
from geospclust.spatial.canvas import Canvas
from geospclust.spatial.gaps import Gaps
from geospclust.spatial.graphs import DistanceBand
from geospclust.spatial.projection import Projection
from geospclust.spatial.territory import Territory

FORMAT, VERSION = "geospclust-model", 1
_RECORDS: dict[str, Any] = {
    record.__name__: record
    for record in (
        *(Result, Predictor, Rows, Response, Encoder, Numeric, Categorical),
        *(Projection, Gaps, Canvas, Territory, DistanceBand, EM, Annealed),
        *(Network, Gate, Hidden, Posterior, Waves, Kriging),
    )
}


class _Writer:
    def __init__(self, archive: zipfile.ZipFile) -> None:
        self.archive = archive

    def _member(self, suffix: str, content: bytes) -> str:
        name = f"data/{len(self.archive.filelist)}{suffix}"
        self.archive.writestr(name, content)
        return name

    def _array(self, values: np.ndarray) -> str:
        buffer = io.BytesIO()
        np.save(buffer, values, allow_pickle=False)
        return self._member(".npy", buffer.getvalue())

    def _table(self, table: pd.DataFrame) -> str:
        try:
            return self._member(".parquet", table.to_parquet())
        except pa.ArrowException:
            warn("The index mixes types, so it is saved as text.")
            return self._member(".parquet", table.set_axis(table.index.map(str)).to_parquet())

    def _shapes(self, shapes: Any, index: pd.Index | None = None) -> str:
        return self._table(pd.DataFrame({"wkb": shapely.to_wkb(shapes)}, index))

    def pack(self, value: Any) -> Any:
        """JSON for a value. Every JSON object has one key, which names what it holds."""
        match value:
            case np.generic():
                return self.pack(value.item())
            case float() if not np.isfinite(value):
                return {"float": repr(value)}
            case None | bool() | int() | float() | str():
                return value
            case list() | range():
                return [self.pack(item) for item in value]
            case tuple():
                return {"tuple": self.pack(list(value))}
            case dict():
                return {"dict": {key: self.pack(item) for key, item in value.items()}}
            case torch.Tensor():
                return {"tensor": self._array(value.cpu().numpy())}
            case np.ndarray():
                return (
                    {"shapes": self._shapes(value)}
                    if value.dtype == object
                    else {"array": self._array(value)}
                )
            case sparse.csr_array():
                return {"sparse": self.pack([value.data, value.indices, value.indptr])}
            case gpd.GeoSeries():
                return {
                    "geoseries": [
                        self._shapes(value.array, value.index),
                        value.crs and value.crs.to_wkt(),
                    ]
                }
            case pd.DataFrame():
                return {"table": self._table(value)}
            case shapely.Geometry():
                return {"shape": value.wkb_hex}
        fields = {
            field.name: self.pack(getattr(value, field.name)) for field in dataclasses.fields(value)
        }
        return {type(value).__name__: fields}


def _unpack(archive: zipfile.ZipFile, node: Any) -> Any:
    if isinstance(node, list):
        return [_unpack(archive, item) for item in node]
    if not isinstance(node, dict):
        return node
    ((kind, body),) = node.items()
    match kind:
        case "float":
            return float(body)
        case "tuple":
            return tuple(_unpack(archive, body))
        case "array" | "tensor":
            values = np.load(io.BytesIO(archive.read(body)), allow_pickle=False)
            return values if kind == "array" else torch.from_numpy(values)
        case "table":
            return pd.read_parquet(io.BytesIO(archive.read(body)))
        case "shapes":
            return shapely.from_wkb(_unpack(archive, {"table": body})["wkb"].to_numpy())
        case "shape":
            return shapely.from_wkb(body)
        case "geoseries":
            wkb = _unpack(archive, {"table": body[0]})["wkb"]
            return gpd.GeoSeries(shapely.from_wkb(wkb.to_numpy()), wkb.index, crs=body[1])
        case "sparse":
            data, indices, starts = _unpack(archive, body)
            return sparse.csr_array((data, indices, starts), shape=(len(starts) - 1,) * 2)
    fields = {key: _unpack(archive, item) for key, item in body.items()}
    return fields if kind == "dict" else _RECORDS[kind](**fields)


def portable_settings(result: Result) -> dict[str, Any]:
    """The estimator's arguments as plain values, with the seed that was really used."""
    crs = result.settings["crs"]
    crs = crs if isinstance(crs, str | int | None) else CRS(crs).to_string()
    return result.settings | {"random_state": result.seed, "device": "cpu", "crs": crs}


def save(result: Result, path: Path) -> None:
    result = dataclasses.replace(result, settings=portable_settings(result))
    with (
        replacing(path) as scratch,
        zipfile.ZipFile(scratch, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        manifest = {"format": FORMAT, "version": VERSION, "model": _Writer(archive).pack(result)}
        archive.writestr("model.json", json.dumps(manifest, indent=1, allow_nan=False))


def read(path: Path) -> Result:
    if not path.is_file():
        raise InputError(f"There is no model file {str(path)!r}. Check the path.")
    foreign = InputError(
        f"{path.name} is not a geospclust model. Give a file written by save() or by 'geospclust "
        "fit'."
    )
    with path.open("rb") as file:
        if file.read(2) != b"PK":
            raise foreign
    try:
        with zipfile.ZipFile(path) as archive:
            manifest = (
                json.loads(archive.read("model.json")) if "model.json" in archive.namelist() else {}
            )
            if manifest.get("format") != FORMAT:
                raise foreign
            if manifest["version"] > VERSION:
                raise InputError(
                    f"{path.name} has format version {manifest['version']}, from a newer "
                    "geospclust; "
                    f"this one reads up to {VERSION}. Upgrade geospclust."
                )
            return _unpack(archive, manifest["model"])
    except InputError:
        raise
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        OSError,
        KeyError,
        TypeError,
        ValueError,
        AttributeError,
        NotImplementedError,
    ):
        raise InputError(
            f"{path.name} is damaged or cut short. Copy it again, or save the model again."
        ) from None
