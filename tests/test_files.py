"""Reading series, and their clocks."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sources import data_file

import jaxdens as jd
from jaxdens._data import tables
from jaxdens._data.observations import transitions

DATES = pd.bdate_range("2024-02-26", periods=14)
VALUES = np.round(np.random.default_rng(0).normal(0.5, 2, 14), 2)


def lines(date="%Y-%m-%d", separator=",", number=str, header=("Date", "Rate")):
    return [separator.join(header)] * bool(header) + [
        f"{d.strftime(date)}{separator}{number(v)}" for d, v in zip(DATES, VALUES)
    ]


def read(tmp_path, rows, encoding="utf-8", ending="\n", **options):
    (path := tmp_path / "data.csv").write_bytes((ending.join(rows) + ending).encode(encoding))
    return jd.read_series(path, **options)


def assert_clean(series):
    assert list(series.index) == list(DATES) and series.tolist() == VALUES.tolist()


comma = lambda v: str(v).replace(".", ",")
LAYOUTS = {
    "no header": lines(header=()),
    "titles": ["Rates, daily; 2024", "Updated,2024-03-20", "", *lines(), "", "Source: a bank, 2024"],
    "comments": ["# made in 2024, by 3 people", *lines()],
    "newest first": lines()[:1] + lines()[:0:-1],
    "semicolons": lines("%d.%m.%Y", ";", comma),
    "quoted commas": lines(number=lambda v: f'"{comma(v)}"'),
    "tabs": lines(separator="\t", number=comma),
    "spaces": lines(separator="   "),
    "spaces and names": lines("%b %d %Y", " ", comma),
    "pipes": lines(separator=" | "),
    "declared": ["sep=;", *lines(separator=";")],
    "percent": lines(number=lambda v: f"{v} %".replace("-", "−")),
    "accounting": lines(number=lambda v: f"(${-v})" if v < 0 else f"${v}"),
    "row numbers": [f"{i - 1 if i else ''},{row}" for i, row in enumerate(lines())],
    "trailing separators": [row + ",," for row in lines()],
    "dates last": [",".join(row.split(",")[::-1]) for row in lines()],
    "repeated header": lines()[:6] + lines()[:1] + lines()[6:],
    "missing": [*lines(), "2024-03-18,.", "2024-03-19,#N/A", "2024-03-20,", "2024-03-21"],
    "parts": lines("%Y,%m,%d", header=("Year", "Month", "Day", "Rate")),
    **{
        date: lines(date)
        for date in (
            "%m/%d/%Y",
            "%d/%m/%y",
            "%Y%m%d",
            "%d-%b-%Y",
            '"%B %d, %Y"',
            "%Y/%m/%d 00:00",
            "%Y-%m-%dT00:00:00Z",
            "%d%b%Y",
        )
    },
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts(name, tmp_path):
    assert_clean(read(tmp_path, LAYOUTS[name]))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp850"])
@pytest.mark.parametrize("ending", ["\r\n", "\r"])
def test_encodings(encoding, ending, tmp_path):
    assert_clean(read(tmp_path, lines(header=("Datum", "Rendite für März")), encoding, ending))


@given(st.lists(st.floats(-1e9, 1e9), min_size=3, max_size=12), st.sampled_from([",", ";", "\t", " "]), st.booleans())
def test_numbers_round_trip(tmp_path_factory, values, separator, commas):
    written = [f"{v:.17e}".replace(".", "," if commas and separator != "," else ".") for v in values]
    rows = [f"{d:%Y-%m-%d}{separator}{text}" for d, text in zip(DATES, written)]
    assert read(tmp_path_factory.mktemp("file"), rows).tolist() == values


def test_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in [
        ["Rates"],
        [],
        ["Date", "Rate"],
        *zip(DATES.to_pydatetime(), VALUES),
        [datetime.date(2024, 4, 1), None],
    ]:
        book.active.append(row)
    book.save(path := tmp_path / "data.xlsx")
    assert_clean(jd.read_series(path))
    book.copy_worksheet(book.active)
    book.save(path)
    with pytest.raises(jd.DataError, match="--sheet"):
        jd.read_series(path)
    assert_clean(jd.read_series(path, sheet="Sheet"))


@pytest.mark.parametrize(
    "rows", [["1.5", "", "2.5", "3"], ["x", "1,5", "NA", "2,5", "3"], ["1.5", "nan", "2.5", "3.0"]]
)
def test_undated_files_keep_their_gaps(rows, tmp_path):
    assert_allclose(read(tmp_path, rows), [1.5, np.nan, 2.5, 3])


@pytest.mark.parametrize(
    ("rows", "message", "remedy", "first"),
    [
        (["01/02/2024,1.5", "02/02/2024,2.5", "05/02/2024,2.0"], "--dayfirst", {"dayfirst": True}, ("2024-02-01", 1.5)),
        (["Date,A,B", "2024-01-02,1,2", "2024-01-03,3,4"], "--column.*'A'.*'B'", {"column": "b"}, ("2024-01-02", 2)),
        (['2024-01-02,"1,234"', '2024-01-03,"1,240"'], "--decimal", {"decimal": "."}, ("2024-01-02", 1234)),
        (["2024-01-02;1.234", "2024-01-03;1.240"], "--decimal", {"decimal": ","}, ("2024-01-02", 1234)),
        (["2024-01-02,-999", "2024-01-03,1.5", "2024-01-04,2"], "--missing", {"missing": "-999"}, ("2024-01-03", 1.5)),
        (
            ["2024-01-02,closed", "2024-01-03,1.5", "2024-01-04,2"],
            "line 1.*--missing",
            {"missing": ["closed"]},
            ("2024-01-03", 1.5),
        ),
    ],
)
def test_ambiguity_names_the_option_that_settles_it(rows, message, remedy, first, tmp_path):
    with pytest.raises(jd.DataError, match=message):
        read(tmp_path, rows)
    assert next(read(tmp_path, rows, **remedy).items()) == (pd.Timestamp(first[0]), first[1])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([*lines(), lines()[3]], "Duplicate dates: 2024-02-28"),
        (lines(number=comma), "decimal mark"),
        ([*lines(), "2024-13-01,1.5"], "line 16"),
        (["Date,Rate", "2024-0x-01,1.5", *lines()[1:]], "line 2"),
        ([*lines()[:5], '2024-04-01,"1.5', *lines()[5:]], "quotation"),
        ([*lines(), "2024-04-01,1.5%"], "percent sign"),
        (["<html>Not found 404</html>"], "not a text table"),
        ([""], "no numbers"),
    ],
)
def test_damaged_files(rows, message, tmp_path):
    with pytest.raises(jd.DataError, match=message):
        read(tmp_path, rows)


def test_size_limit(tmp_path):
    with (path := tmp_path / "large.csv").open("wb") as file:
        file.truncate(tables.LARGEST + 1)
    with pytest.raises(jd.DataError, match="200 MB"):
        jd.read_series(path)


@pytest.mark.parametrize(
    ("name", "column", "first", "last"),
    [
        ("bundesbank_EURUSD", None, ("1999-01-04", 1.1789), ("2022-04-14", 1.0878)),
        ("fred_VIXCLS_empty_missing", None, ("2020-03-04", 31.99), ("2025-03-04", 23.51)),
        ("h15_daily_cp30", None, ("1997-01-02", 5.35), ("2015-03-10", 0.10)),
        ("investing_US10Y_dayfirst", "Price", ("2025-09-01", 4.253), ("2025-10-17", 4.009)),
        ("treasury_par_yield_2023", "3 Mo", ("2023-01-03", 4.53), ("2023-10-10", 5.61)),
        ("yahoo_IRX_null", "Close", ("2015-05-14", 0.01), ("2020-05-13", 0.115)),
        ("yfinance_VIX_multiheader", "Close", ("2010-01-04", 20.040000915527344), ("2025-06-27", 16.31999969482422)),
    ],
)
def test_providers_files(name, column, first, last):
    series = jd.read_series(data_file(f"formats/{name}.csv"), column)
    assert [(f"{series.index[i]:%Y-%m-%d}", series.iloc[i]) for i in (0, -1)] == [first, last]
    assert set(transitions(series, None).dt) == {1 / 252}


@pytest.mark.parametrize(
    ("frequency", "step", "gap"),
    [
        ("B", 1 / 252, 1),
        ("W-FRI", 1 / 52, 2),
        ("MS", 1 / 12, 2),
        ("BME", 1 / 12, 2),
        ("QE", 1 / 4, 2),
        ("YS", 1, 2),
        ("D", 1 / 365.25, 2),
        ("h", 1 / 8766, 2),
    ],
)
def test_clocks(frequency, step, gap):
    series = pd.Series(np.arange(30.0), pd.date_range("2001-01-01", periods=30, freq=frequency))
    series.iloc[2] = np.nan
    for data in (series, series.dropna(), series[::-1], series.set_axis(series.index.astype(str))):
        assert_allclose(transitions(data, None).dt, step * np.r_[1, gap, np.ones(26)])


def test_a_hole_in_daily_data_is_reported():
    dates = pd.bdate_range("2001-01-01", periods=200).delete(range(50, 110))
    with pytest.warns(jd.JaxdensWarning, match="gap of 87 days after 2001-03-09"):
        transitions(pd.Series(np.arange(140.0), dates), None)
