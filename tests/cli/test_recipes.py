"""The recipes of the docs run as they are written, and end in tables that say what they should."""

import re
import shlex

import geopandas as gpd
import numpy as np
import openpyxl
import pandas as pd
import pytest

from geospclust.cli import main
from tests.helpers import HOSTILE, ROOT, halves, real_file


def follow(trade, file, every, folder, monkeypatch):
    """The large files are thinned, to save minutes."""
    gpd.read_parquet(real_file(file))[::every].to_parquet(folder / file)
    monkeypatch.chdir(folder)
    text = (ROOT / "docs/recipes.md").read_text("utf-8").partition(f"## An {trade}")[2]
    for line in re.search(r"(?s)```sh\n(.*?)```", text)[1].replace("\\\n", "").splitlines():
        assert main([*shlex.split(line)[1:], "--quiet"]) == 0


@pytest.mark.slow
def test_the_assessor(tmp_path, monkeypatch):
    follow("assessor", "lucas.parquet", 8, tmp_path, monkeypatch)
    values = pd.read_excel("values.xlsx")
    np.testing.assert_allclose(np.exp(values.filter(like="part_").sum(axis=1)), values["predicted"])
    for why, value in values[["why", "predicted"]][:50].to_numpy():
        figures = re.findall(r"(?:row|×) ([\d,.]+)", why)
        assert np.prod([float(v.replace(",", "")) for v in figures]) == pytest.approx(
            value, rel=0.03
        )
        assert why.endswith("as of 1998")
    page = (tmp_path / "ratios/evaluation.html").read_text("utf-8")
    assert "Ratio study: the roll" in page and "<td>brick</td>" in page


@pytest.mark.slow
def test_the_actuary(tmp_path, monkeypatch):
    follow("actuary", "belgium.parquet", 10, tmp_path, monkeypatch)
    sheets, policies = (
        pd.read_excel("tariff/tables.xlsx", None),
        gpd.read_parquet("belgium.parquet"),
    )
    about = sheets["about"].set_index("Topic")["Note"]
    premium = float(about.filter(like="Base value").iloc[0]) * policies["postcode"].map(
        sheets["units"].set_index("Unit")["Relativity to use"]
    )
    for name, table in sheets["factors"].groupby("Covariate"):
        if policies[name].dtype == "category":
            premium *= policies[name].astype(str).map(table.set_index("Value")["Factor"])
        else:
            premium *= np.interp(policies[name], table["Value"].astype(float), table["Factor"])
    assert premium @ policies["exposure"] == pytest.approx(policies["amount"].sum(), rel=0.15)
    assert sheets["factors"].query("Covariate == 'age'")["Value"].min() == policies["age"].min()
    assert "Gini index" in (tmp_path / "lift/evaluation.html").read_text("utf-8")


@pytest.mark.slow
def test_the_agronomist(tmp_path, monkeypatch):
    follow("agronomist", "lasrosas_1999.parquet", 1, tmp_path, monkeypatch)
    plan = gpd.read_file("plan/regions.shp")
    assert plan["optimum"].between(plan["opt_lower"], plan["opt_upper"]).all()
    assert plan["area_ha"].sum() == pytest.approx(plan.to_crs(32720).area.sum() / 1e4, rel=0.01)
    assert (
        "What to apply"
        in (tmp_path / "plan/report.html").read_text("utf-8").partition("<details")[0]
    )


def test_users_text_stays_text_in_the_tables(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows, east = halves()
    names = np.array(["=1+1", "01234", HOSTILE, "bell\a"])[2 * east + (rows.geometry.y > 5_005_000)]
    rows.assign(unit=names).rename(columns={"a": "=A1"}).to_parquet("rows.parquet")
    flags = ["--target=y", "--units=unit", "--regions=2", "--outputs=tables", "--out=o"]
    assert main(["fit", "rows.parquet", *flags]) == 0
    book = openpyxl.load_workbook("o/tables.xlsx")
    assert book.sheetnames == ["regions", "units", "effects", "factors", "about"]
    assert {cell.data_type for sheet in book for row in sheet for cell in row} <= {"s", "n"}
    assert {"=1+1", "01234", HOSTILE} < {cell.value for cell in book["units"]["A"]}
    effects = pd.read_excel("o/tables.xlsx", "effects").query("Covariate == '=A1'")
    assert effects["Change"].tolist() == pytest.approx([-2, 2], abs=0.1)
