"""Ways of writing a place in a table."""

import pytest
import shapely

import geospclust as gsc
from tests.faults import UTM, assert_same_rows, attributes, flat, read_back, town

ROWS = town(30)[0]


def parts(degrees):
    minutes, seconds = divmod(round(abs(degrees) * 3600, 3), 60)
    return {"d": int(minutes // 60), "m": int(minutes % 60), "s": seconds, "v": abs(degrees)}


def spelt(form, degrees, letters):
    sign, fields = "-" * (degrees < 0), parts(degrees)
    return form.format(c=letters[degrees < 0], sign=sign, dm=fields["v"] % 1 * 60, **fields)


@pytest.mark.parametrize("prefix", ["", "\\x"])
@pytest.mark.parametrize("extended", [False, True])
@pytest.mark.parametrize("byte_order", [0, 1])
def test_a_column_of_hex_wkb_is_geometry(tmp_path, extended, byte_order, prefix):
    rows = ROWS.to_crs(UTM)
    shapes = shapely.set_srid(rows.geometry.to_numpy(), 32610)
    cells = prefix + shapely.to_wkb(shapes, hex=True, include_srid=extended, byte_order=byte_order)
    table = attributes(rows).assign(geom=cells)
    assert_same_rows(read_back(table, tmp_path / "t.csv", crs=None if extended else UTM), rows)


def test_binary_wkb_and_geojson_cells_are_geometry(tmp_path):
    attributes(ROWS).assign(geom=ROWS.geometry.to_wkb()).to_parquet(tmp_path / "t.parquet")
    assert_same_rows(gsc.read_table(tmp_path / "t.parquet", crs=4326), ROWS)
    table = attributes(ROWS).assign(geo=shapely.to_geojson(ROWS.geometry.to_numpy()))
    assert_same_rows(read_back(table, tmp_path / "t.csv"), ROWS)


def test_two_wkt_columns_are_reported_and_either_can_be_chosen(tmp_path):
    ends = ROWS.geometry.to_wkt().to_numpy()
    table, path = attributes(ROWS).assign(pickup=ends[::-1], dropoff=ends), tmp_path / "t.csv"
    with pytest.warns(gsc.GeospclustWarning, match="'dropoff'.*'pickup' is used"):
        read_back(table, path, crs=4326)
    assert_same_rows(read_back(table, path, crs=4326, x="dropoff", y="dropoff"), ROWS)


@pytest.mark.parametrize(
    "form",
    [
        *("{d}°{m:02}'{s:06.3f}\"{c}", "{c} {d}º {m}′ {s:.3f}″", "{sign}{d}:{m}:{s:.3f}"),
        *("{d} {m} {s:.3f} {c}", "{d}d{m}m{s:.3f}s{c}", "{c}{d}° {dm:.5f}'", "{v:.6f}{c}"),
        *("{v:.6f}° {c}", "{sign}{v:.6f}°"),
    ],
)
def test_coordinates_with_compass_letters_are_read(tmp_path, form):
    opposite = ROWS.scale(-1, -1, origin=(0, 0))
    rows = ROWS.set_geometry(opposite.where(ROWS.index % 2 == 0, ROWS.geometry))
    table = flat(rows)
    table["lon"] = [spelt(form, v, "EW") for v in table["lon"]]
    table["lat"] = [spelt(form, v, "NS") for v in table["lat"]]
    found = read_back(table, tmp_path / "t.csv")
    assert_same_rows(found, rows)
    assert found["lon"].tolist() == found.geometry.x.tolist()
    both = attributes(rows).assign(place=table["lat"] + ", " + table["lon"])
    assert_same_rows(read_back(both, tmp_path / "t.csv"), rows)


@pytest.mark.parametrize(
    "form", ["({y}, {x})", "{x},{y}", "[{x}, {y}]", "{y} {x}", "{y};{x}", "1 Main St\n({y}, {x})"]
)
def test_both_coordinates_in_one_cell_are_read(tmp_path, form):
    cells = [form.format(x=point.x, y=point.y) for point in ROWS.geometry]
    assert_same_rows(read_back(attributes(ROWS).assign(location=cells), tmp_path / "t.csv"), ROWS)


@pytest.mark.parametrize(("name", "x"), [("lat_lon", 13.4), ("LngLat", 52.5)])
def test_a_name_settles_the_order_of_a_pair(tmp_path, name, x):
    (tmp_path / "t.csv").write_text(f'v,{name}\n1,"52.5, 13.4"')
    assert gsc.read_table(tmp_path / "t.csv").geometry[0].x == x


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('v,place\n1,"52.5, 13.4"', "either number may be the latitude"),
        ("lon,lat\n47.5N,122.3W", "swapped"),
        ("lon,lat\n3.7O,40.4N", "east .* or west"),
        ("lon,lat\n3°75'E,40°10'N", "must hold coordinates"),
        ("v,g\n1,SRID=4326;POINT (1 2)\n2,SRID=3857;POINT (1 2)", "several CRSs"),
        ("v,g\n1,SRID=999999;POINT (1 2)", "999999"),
    ],
)
def test_doubtful_places_are_refused_with_the_cause(tmp_path, content, message):
    (tmp_path / "t.csv").write_text(content, "utf-8")
    with pytest.raises(gsc.InputError, match=message):
        gsc.read_table(tmp_path / "t.csv")
