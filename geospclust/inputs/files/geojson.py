"""What GDAL leaves undone for GeoJSON: other encodings, and features that it passes over."""

from __future__ import annotations

import json
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from geospclust.errors import InputError, counted, listing
from geospclust.inputs.files.decoding import decode

SUFFIXES = (".geojson", ".json")


@contextmanager
def in_utf8(path: Path, encoding: str | None) -> Iterator[Path]:
    """The file itself, or a copy if it is in another encoding."""
    data = path.read_bytes()
    recoded = decode(data, encoding, path.name).encode(errors="replace")
    same = len(data) - len(recoded) <= 3 and data.endswith(recoded)  # but for a byte-order mark
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, path.name.replace("!", "_"))
        if not same:
            copy.write_bytes(recoded)
        del data, recoded
        yield path if same else copy


def check_complete(path: Path, rows: int) -> None:
    """Refuse a file of which only some features were read."""
    data = path.read_bytes()
    if len(re.findall(rb'"geometry"\s*:', data)) <= rows:
        return
    try:
        features = json.loads(data, strict=False)["features"]
        odd = [i for i, feature in enumerate(features) if feature.get("type") != "Feature"]
    except (ValueError, LookupError, TypeError, AttributeError):
        return  # not a plain collection, so there is nothing to count
    if odd and len(features) > rows:
        raise InputError(
            f'{path.name} has {counted(len(odd), "feature")} ({listing(odd)}) whose "type" is not '
            'exactly "Feature". Correct that, or they would be left out.'
        )
