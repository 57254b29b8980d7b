import zipfile

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

import geospclust as gsc
from geospclust.inputs.features import choose_features

CLEAN = """name,zip,price,area,sold,lon,lat
Müller,02134,1250000,80.5,2014-10-13,-71.1,42.35
"Smith, J",10001,990,,2015-02-25,-71.2,42.36
Zoë,02139,43000,1200.25,2015-01-02,-71.3,42.37
"""
EUROPEAN = """name;zip;price;area;sold;lon;lat
Müller;02134;1.250.000;80,5;13.10.2014;-71,1;42,35
Smith, J;10001;990;;25.02.2015;-71,2;42,36
Zoë;02139;43.000;1.200,25;02.01.2015;-71,3;42,37
"""
VARIANTS = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-le"),
    "windows lines": CLEAN.replace("\n", "\r\n").encode(),
    "old mac lines": CLEAN.replace("\n", "\r").encode(),
    "european": EUROPEAN.encode(),
    "tabs": EUROPEAN.replace(";", "\t").encode(),
    "declared separator": ("sep=;\n" + EUROPEAN).encode(),
    "title": ("Sales, 2014-15\n\n" + CLEAN).encode(),
    "padded title": ("Sales,,,,,,\n,,,,,,\n" + CLEAN).encode(),
    "empty rows": CLEAN.replace("\nZ", "\n\n,,,,,,\nZ").encode(),
    "trailing separators": CLEAN.replace("\n", ",,\n").encode(),
    "spaces": CLEAN.replace(",-", " , -")
    .replace("price", " price ")
    .replace("Zoë", "Zoë\u00a0")
    .encode(),
    "thousands": CLEAN.replace("1250000", '"$1,250,000"').replace("43000", '"43,000"').encode(),
    "unicode minus": CLEAN.replace(",-", ",−").encode(),
    "trailing minus": CLEAN.replace("-71.2", "71.2-").encode(),
    "full-width digits": CLEAN.replace("80.5", "８０．５").encode(),
    "compact dates": CLEAN.replace("2014-10-13", "20141013T000000").encode(),
    "american dates": CLEAN.replace("2014-10-13", "10/13/2014")
    .replace("2015-01-02", "1/2/2015")
    .encode(),
    "named months": CLEAN.replace("2014-10-13", "13-Oct-2014")
    .replace("2015-01-02", '"January 2, 2015"')
    .encode(),
} | {
    f"missing as {gap}": CLEAN.replace("990,", f"990,{gap}").encode()
    for gap in ("NA", "n/a", "#N/A", "NULL", "-", "None")
}


def read(tmp_path, content, name="t.csv", **options):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return gsc.read_table(tmp_path / name, **options)


@pytest.fixture
def clean(tmp_path):
    return read(tmp_path, CLEAN)


def test_a_clean_file(clean):
    assert clean["zip"].tolist() == ["02134", "10001", "02139"]
    assert clean["price"].tolist() == [1250000, 990, 43000]
    np.testing.assert_array_equal(clean["area"], [80.5, np.nan, 1200.25])
    assert clean["sold"][2] == pd.Timestamp(2015, 1, 2)
    assert (clean.crs, clean.geometry[0].wkt) == (4326, "POINT (-71.1 42.35)")


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_variant_reads_like_the_clean_file(tmp_path, clean, variant):
    pd.testing.assert_frame_equal(read(tmp_path, VARIANTS[variant]), clean)


def test_a_code_page_is_not_guessed_in_silence(tmp_path, clean):
    with pytest.warns(gsc.GeospclustWarning, match="Windows-1252.*Müller"):
        pd.testing.assert_frame_equal(read(tmp_path, CLEAN.encode("cp1252")), clean)
    assert read(tmp_path, "n,x,y\nŁódź,1,2".encode("cp1250"), encoding="cp1250")["n"][0] == "Łódź"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x;y;v\n1;2;1,234\n3;4;5,678", "decimal comma or a thousands"),
        ("x;y;v\n1;2;1.234\n3;4;567", "decimal point or a thousands"),
        ("x,y,d\n1,2,01/02/2024\n3,4,03/04/2024", "day or the month first"),
        ("x,y,v\n1,2,3\n4,5,6,7\n1,1,1", "Record 3 .* more values"),
        ("x,y,v,v\n1,2,3,4", "repeat"),
        ("a,b\n1,2", "No coordinates"),
        ("lon,longitude,lat\n1,2,3", "could be the coordinates"),
        ("x,y\n1,2\nabc,3", "'abc'"),
        ("wkt,v\nPOINT (1 2),1\nPOINT (1,2", "not valid WKT"),
        ('x,y,v\n1,2,"a\n3,4,b\n5,6,c\n', "never closed"),
        ("x,y\n", "no rows"),
        ("", "no rows"),
    ],
)
def test_doubtful_tables_are_refused_with_the_cause(tmp_path, content, message):
    with pytest.raises(gsc.InputError, match=message):
        read(tmp_path, content)


def test_options_settle_ambiguity(tmp_path):
    found = read(
        tmp_path,
        "e;n;v;d\n1;2;1,234;01/02/2024",
        x="E",
        y="N",
        crs=32633,
        decimal=",",
        dayfirst=True,
    )
    assert (found["v"][0], found["d"][0], found.crs) == (1.234, pd.Timestamp(2024, 2, 1), 32633)


def test_words_that_only_look_missing_are_kept(tmp_path):
    found = read(
        tmp_path,
        "x,y,country,garage,parcel\n1,2,NA,None,12345678901234567\n3,4,ZA,Attached,12345678901234568",
    )
    assert found.iloc[0, 2:5].tolist() == ["NA", "None", "12345678901234567"]


def test_a_gap_does_not_put_a_decimal_point_in_a_code(tmp_path):
    assert read(tmp_path, "x,y,zip\n1,2,98178\n3,4,")["zip"].astype("string")[0] == "98178"


def test_a_short_record_is_reported(tmp_path):
    with pytest.warns(gsc.GeospclustWarning, match="Records 3 of t.csv have fewer"):
        read(tmp_path, "x,y,v\n1,2,3\n4,5\n6,7,8")


def test_wkt_and_null_island(tmp_path):
    found = read(tmp_path, 'shape,v\n"SRID=3857;POLYGON ((0 0, 2 0, 2 2, 0 0))",1\n,2')
    assert (found.crs, found.area[0], found.geometry[1]) == (3857, 2, None)
    with pytest.warns(gsc.GeospclustWarning, match=r"\(0, 0\)"):
        assert read(tmp_path, CLEAN + "A,1,1,1,,0,0").geometry[3] is None


def test_xlsx_with_a_title_and_several_sheets(tmp_path, clean):
    with pd.ExcelWriter(tmp_path / "t.xlsx") as writer:
        for sheet in ("one", "two"):
            clean.drop(columns="geometry").to_excel(
                writer, sheet_name=sheet, startrow=2, startcol=1, index=False
            )
            writer.sheets[sheet]["A1"] = "Sales"
    pd.testing.assert_frame_equal(gsc.read_table(tmp_path / "t.xlsx", layer="two"), clean)
    with pytest.raises(gsc.InputError, match="'one', 'two'"):
        gsc.read_table(tmp_path / "t.xlsx")


def test_a_zipped_folder_and_a_choice_of_layer(tmp_path, rows):
    rows.to_file(tmp_path / "s.shp")
    with zipfile.ZipFile(tmp_path / "s.zip", "w") as archive:
        archive.writestr("__MACOSX/data/._s.shp", "")
        for part in ("shp", "shx", "dbf", "prj"):
            archive.write(tmp_path / f"s.{part}", f"data/s.{part}")
    assert gsc.read_table(tmp_path / "s.zip").geom_equals(rows.geometry).all()
    rows.to_file(tmp_path / "g.gpkg", layer="all")
    rows.iloc[:5].to_file(tmp_path / "g.gpkg", layer="few")
    assert len(gsc.read_table(tmp_path / "g.gpkg", layer="few")) == 5
    with pytest.raises(gsc.InputError, match="--layer"):
        gsc.read_table(tmp_path / "g.gpkg")


@pytest.mark.parametrize(
    "suffix", ["gpkg", "geojson", "fgb", "parquet", "xlsx", "zip", "shp", "docx", "csv"]
)
def test_a_broken_file_is_an_input_error(tmp_path, suffix):
    with pytest.raises(gsc.InputError, match=r"t\."):
        read(tmp_path, b"\x00\x01 this is no such file", f"t.{suffix}")


def test_default_covariates(rows):
    table = pd.DataFrame(rows.drop(columns="geometry")).assign(
        OBJECTID=np.arange(300) % 290,
        serial=range(1000, 1300),
        east_ft=rows.geometry.x * 3.28,
        zipcode=98000 + np.arange(300) % 9,
        remark=[f"seen on visit {i}" for i in range(300)],
        kind=np.resize(["flat", "house"], 300),
        x=rows["a"] ** 2,
        humid=np.arange(300) % 7,
    )
    chosen, left_out = choose_features(table, gpd.GeoSeries(rows.geometry), ["y"], None)
    assert chosen == ["a", "b", "kind", "x", "humid"]
    assert left_out["east_ft"] == "coordinates"
