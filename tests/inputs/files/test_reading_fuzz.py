"""Whatever a file holds, reading it gives a result or an InputError."""

from contextlib import suppress

import geopandas as gpd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import geospclust as gsc
from geospclust.errors import collected_warnings
from tests.faults import flat, town

EXAMPLES = 24  # enough to catch a regression; raise it after changing the reader
seeded = settings(
    max_examples=EXAMPLES,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
HEADERS = [("x", "y", "v"), ("lon", "lat", "v"), ("v", "wkt", "w"), ("lat_lon", "geometry", "")]
CELLS = [
    *("", "0", "1", "2", "-3.5", "1,5", "1.234", "1,234", "1e999", "-inf", "1e308", "9" * 25),
    *(
        "NA",
        "007",
        "٣",
        "１２",
        "(4)",
        "5%",
        "$",
        "true",
        "Total",
        "mg/L",
        "# note",
        '"',
        "é",
        "-9999",
    ),
    *("2020-01-31", "2020-13-45", "0001-01-01", "9999-12-31", "31/12/55", "1 Feb 24", "43831"),
    *(
        "1/2/2020 25:61",
        "2020-01-01T10:00+99:00",
        "٣/٣/٢٠",
        "47°36'N",
        "122.3W",
        "3O",
        "(47.6, -122.3)",
    ),
    *("POINT (1 2)", "POINT EMPTY", "POINT (nan 1)", "POLYGON ((0 0, 1 1))", "SRID=1;POINT (1 2)"),
    *("0101000000" + "0" * 32, "0108000000" + "0" * 32, '{"type":"Point","coordinates":[1]}'),
]
cells = st.sampled_from(CELLS) | st.text(max_size=4)
# Columns mostly repeat a few values, or hardly any would get as far as having a type.
columns = st.lists(cells, min_size=1, max_size=3).flatmap(
    lambda few: st.lists(st.sampled_from(few), min_size=8, max_size=8)
)
edits = st.lists(st.tuples(st.floats(0, 1), st.integers(0, 3), st.binary(max_size=3)), max_size=4)


def check(path, content):
    path.write_bytes(content)
    with collected_warnings(), suppress(gsc.InputError):
        assert isinstance(gsc.read_table(path), gpd.GeoDataFrame)


@settings(seeded, max_examples=2 * EXAMPLES)
@given(st.sampled_from(HEADERS), columns, columns, columns, st.sampled_from(",;\t"), st.booleans())
def test_any_cells(tmp_path, header, first, second, third, separator, sound):
    if sound:
        header, first, second = HEADERS[0], [*"1234567", first[0]], [*"7654321", second[0]]
    records = [header, *zip(first, second, third, strict=True)]
    lines = (separator.join('"' + c.replace('"', '""') + '"' for c in record) for record in records)
    check(tmp_path / "t.csv", "\n".join(lines).encode())


@pytest.fixture(
    scope="module", params=["csv", "xlsx", "parquet", "geojson", "gpkg", "shp.zip", "fgb"]
)
def sound_file(request, tmp_path_factory):
    rows = town(8)[0].assign(name="Köln")
    path = tmp_path_factory.mktemp("fuzz") / f"t.{request.param}"
    writers = {"csv": flat(rows).to_csv, "xlsx": flat(rows).to_excel, "parquet": rows.to_parquet}
    writers.get(request.param, rows.to_file)(path)
    return path, path.read_bytes()


@settings(seeded, max_examples=EXAMPLES // 2)
@given(edits)
def test_any_damage(sound_file, changes):
    path, content = sound_file
    for where, removed, added in changes:
        at = int(where * len(content))
        content = content[:at] + added + content[at + (removed or len(added)) :]
    check(path, content)
