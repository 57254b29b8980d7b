"""Records that are not data, and cells that are not what they show."""

from datetime import date

import numpy as np
import openpyxl
import pandas as pd
import pytest

import geospclust as gsc
from geospclust.errors import collected_warnings
from tests.faults import assert_same_rows, flat, read_back, town

MEASURES = ["a", "b", "value"]
ROWS = town(60)[0]


@pytest.fixture
def table():
    return flat(ROWS).assign(site=[f"S{i}" for i in ROWS.index])[["site", *MEASURES, "lon", "lat"]]


def stacked(*parts):
    return pd.concat(pd.DataFrame([p]) if isinstance(p, dict) else p for p in parts)


def skipped(table, path, what):
    with pytest.warns(gsc.GeospclustWarning, match=what):
        found = read_back(table, path)
    assert_same_rows(found, ROWS)
    return found


@pytest.mark.parametrize(
    ("label", "suffix"), [("Total", "csv"), ("Итого", "xlsx"), ("Kokku", "csv"), (None, "csv")]
)
@pytest.mark.parametrize("statistic", ["sum", "mean"])
def test_a_totals_row_is_not_taken_for_data(tmp_path, table, statistic, label, suffix):
    foot = {"site": label, **table[MEASURES].agg(statistic).round(2)}
    skipped(stacked(table, foot), tmp_path / f"t.{suffix}", r"1 record .*\(62\) as totals")


@pytest.mark.parametrize("statistic", ["sum", "mean"])
def test_totals_of_the_coordinates_are_no_location(tmp_path, table, statistic):
    foot = table.drop(columns="site").agg(statistic).to_dict()
    skipped(stacked(table, foot), tmp_path / "t.csv", "totals")


def test_a_label_does_not_turn_a_column_into_text(tmp_path, table):
    foot = {"lon": "Gesamt", **table[MEASURES].sum()}
    assert skipped(stacked(table, foot), tmp_path / "t.csv", "Gesamt")["lon"].dtype == float


def test_totals_may_come_first(tmp_path, table):
    head = {"site": "County", **table[MEASURES].sum()}
    skipped(stacked(head, table), tmp_path / "t.csv", r"\(2\) as totals")


@pytest.mark.parametrize("summed", [MEASURES, [*MEASURES, "lon", "lat"]])
def test_subtotals_and_a_block_of_statistics(tmp_path, table, summed):
    groups = [table[:20], table[20:45], table[45:]]
    parts = [p for g in groups for p in (g, {"site": "Subtotal", **g[summed].sum()})]
    foot = [{"site": "?!", **table[MEASURES].agg(f)} for f in ("sum", "mean", "max", "std")]
    skipped(stacked(*parts, *foot), tmp_path / "t.csv", "7 records")


def test_totals_include_rows_with_no_location(tmp_path, table):
    table.loc[[0, 30, 59], ["lon", "lat"]] = np.nan
    with pytest.warns(gsc.GeospclustWarning, match="1 record"):
        found = read_back(stacked(table, table[MEASURES].sum().to_dict()), tmp_path / "t.csv")
    assert list(found["site"]) == list(table["site"])


def test_a_total_that_does_not_add_up_is_kept_and_named(tmp_path, table):
    with pytest.warns(gsc.GeospclustWarning, match="Records 62 .* do not add up"):
        found = read_back(stacked(table, {"site": "Total", "a": 777}), tmp_path / "t.csv")
    assert found["a"].iloc[-1] == 777


@pytest.mark.parametrize("seed", range(200, 204))
def test_real_rows_are_not_taken_for_totals(tmp_path, table, seed):
    """Small counts often add up by chance, and a petrol station may be called Total."""
    rng = np.random.default_rng(seed)
    table[MEASURES] = rng.poisson((0.3, 1, 3), (60, 3))
    table.loc[[0, 59, *rng.choice(50, 15)], ["lon", "lat"]] = np.nan
    table.loc[[55, 58], "site"] = "Total"
    assert list(read_back(table, tmp_path / "t.csv")["site"]) == list(table["site"])


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
@pytest.mark.parametrize(
    "units",
    [
        {"a": "m", "b": "kg", "value": "mg/L"},
        {"value": "%"},
        {"site": "-", "a": "[м²]", "b": "1", "value": "1/s", "lon": "WGS84", "lat": "WGS84"},
    ],
)
def test_a_units_row_is_not_taken_for_data(tmp_path, table, units, suffix):
    found = skipped(stacked(units, table)[table.columns], tmp_path / f"t.{suffix}", "as units")
    assert (found[MEASURES].dtypes == "float64").all()


def test_a_first_row_with_words_and_a_location_is_data(tmp_path, table):
    table[MEASURES] = table[MEASURES].astype(object)
    table.loc[0, MEASURES] = ["ND", "<5", "dry"]
    assert len(read_back(table, tmp_path / "t.csv")) == 60


def test_footnotes_are_skipped(tmp_path, table):
    (tmp_path / "t.csv").write_text(table.to_csv(index=False) + "\nSource: survey of 2020,,,,,\n")
    with pytest.warns(gsc.GeospclustWarning, match="as notes.*Source"):
        assert_same_rows(gsc.read_table(tmp_path / "t.csv"), ROWS)


def test_xlsx_number_cells_keep_their_value(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["lon", "lat", "depth", "width", "both"])
    for i, depth in enumerate([1.234, 2.345, "n/a", 3.456]):
        book.active.append([10.5 + i, 50.5, depth, f"{i},5", 1.234 if i else "2,5"])
    book.save(tmp_path / "wells.xlsx")
    found = gsc.read_table(tmp_path / "wells.xlsx")
    assert found["depth"].dropna().tolist() == [1.234, 2.345, 3.456]
    assert found["both"].tolist() == [2.5, 1.234, 1.234, 1.234]


@pytest.mark.parametrize("form", ["%d/%m/%y", "%d-%b-%y", "%b %d, %y", "%d.%m.%y %H:%M"])
def test_two_digit_years_do_not_land_in_the_future(tmp_path, table, form):
    built = pd.Series(pd.date_range(f"{date.today().year - 76}-01-25", periods=60, freq="400D"))
    with pytest.warns(gsc.GeospclustWarning, match="'built' has years of two digits"):
        found = read_back(table.assign(built=built.dt.strftime(form)), tmp_path / "t.csv")
    assert found["built"].tolist() == built.tolist()


@pytest.mark.parametrize(("years_ago", "remarks"), [(30, 0), (2, 1)])
def test_recent_and_coming_years_stay_where_they_are(tmp_path, table, years_ago, remarks):
    due = pd.Series(pd.date_range(f"{date.today().year - years_ago}-01-25", periods=60, freq="45D"))
    with collected_warnings() as notes:
        found = read_back(table.assign(due=due.dt.strftime("%d/%m/%y")), tmp_path / "t.csv")
    assert (found["due"].tolist(), len(notes)) == (due.tolist(), remarks)


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_date_serials_among_dates_are_dates(tmp_path, table, suffix):
    sold, path = pd.Series(pd.date_range("2020-01-01", periods=60, freq="3D")), tmp_path / "t.x"
    path = path.with_suffix(f".{suffix}")
    assert read_back(table.assign(sold=sold), path)["sold"].tolist() == sold.tolist()
    serials = (sold - pd.Timestamp("1899-12-30")).dt.days
    mixed = sold.astype(object).mask(sold.index % 10 == 0, serials)
    with pytest.warns(gsc.GeospclustWarning, match="'sold'.*43831 is 2020-01-01"):
        assert read_back(table.assign(sold=mixed), path)["sold"].tolist() == sold.tolist()
    with pytest.warns(gsc.GeospclustWarning, match="'sold' mixes dates and numbers.*rows 3"):
        read_back(table.assign(sold=sold.astype(object).mask(sold.index == 3, 2019)), path)


def test_no_data_is_blanked_before_coordinates_become_places(tmp_path, table):
    table.loc[3, ["a", "lon", "lat"]] = -9999
    found = read_back(table, tmp_path / "t.csv", no_data=-9999)
    assert np.isnan(found["a"][3]) and found.geometry[3] is None
    assert read_back(table, tmp_path / "t.csv", no_data=[])["a"][3] == -9999


def test_a_whole_column_of_serials_needs_a_name_that_says_dates(tmp_path):
    (tmp_path / "t.csv").write_text("x,y,SaleDate,sales_to_date\n1,2,43831,43831\n3,4,,43900")
    with pytest.warns(gsc.GeospclustWarning, match="'SaleDate'"):
        found = gsc.read_table(tmp_path / "t.csv")
    assert found.iloc[0, 2:4].tolist() == [pd.Timestamp(2020, 1, 1), 43831]


def test_the_total_of_a_short_table(tmp_path, table):
    foot = {**table[:3].sum(), "site": "Total"}
    with pytest.warns(gsc.GeospclustWarning, match="totals"):
        assert len(read_back(stacked(table[:3], foot), tmp_path / "t.csv")) == 3
