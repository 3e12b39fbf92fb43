"""Reading series, and their clocks."""

import collections
import datetime
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import reading
import xlwt
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sources import data_file

import jaxdens as jd
from jaxdens._io import rows as limits
from jaxdens._io.observations import transitions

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
    "labels beside a missing value": [
        "Freq,Unit,Date,Rate",
        *(f"D,USD,{row}" for row in [*lines()[1:6], "2024-03-02,NaN", *lines()[6:]]),
    ],
    "numbered notes": [*lines(), "", "No,Note", "1,Provisional", "2,Revised", "3,Estimated"],
    "a table of stations above": ["Id,Name", "1,North", "2,South", "3,East", "", *lines()],
    "a remark that ends in a year": [*(f"USD,{row}" for row in lines("%Y%m%d")), "", "Source: a bank, 2024"],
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


@pytest.mark.parametrize(
    ("encoding", "label"), [("utf-8", "−"), ("utf-8", "x é"), ("cp1252", "März €"), ("utf-16-le", "µ")]
)
def test_labels_keep_their_letters(encoding, label, tmp_path):
    assert read(tmp_path, lines(header=("Date", label)), encoding).name == label


def test_signs_in_a_legacy_code_page(tmp_path):
    assert read(tmp_path, ["2024-01-02;1\xa0234,5 €", "2024-01-03;–2,5 €"], "cp1252").tolist() == [1234.5, -2.5]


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
        file.truncate(limits.LARGEST + 1)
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


MISREAD = Path(__file__).parent / "data"


@pytest.mark.parametrize(
    ("name", "step", "unit"), [("seconds", 0.002, "unit of those times"), ("milliseconds", 1, "millisecond")]
)
def test_elapsed_time_in_a_file(name, step, unit):
    expected = np.loadtxt(MISREAD / f"{name}.csv", delimiter=",", skiprows=1)
    series = jd.read_series(MISREAD / f"{name}.csv")
    assert_allclose(np.c_[series.index, series], expected, rtol=0)
    data = transitions((2 * series).dropna()[::-1], None)
    assert set(data.dt) == {step} and f"Parameters are per {unit}." in data.notes[0]


def timed_lines(header, times):
    return [*header, *(f"{t},{v}" for t, v in zip(times, VALUES))]


K = np.delete(np.arange(15), 3)
SERIALS = (DATES - pd.Timestamp("1899-12-30")).days
DAY = 1 / 365.25


@pytest.mark.parametrize("way", [1, -1])
@pytest.mark.parametrize(
    ("header", "times", "steps", "unit"),
    [
        (["Time (s),x"], K / 4, np.diff(K) / 4, "seconds"),
        (["time,x"], 5000 + K, np.diff(K), "the times' own unit"),
        (["Time,x", "µs,V"], 45000 + K, np.diff(K), "microseconds"),
        (["Date,2024-01-02", "Gain,20", "", "t,x"], K / 4, np.diff(K) / 4, "the times' own unit"),
        (["lat,lon,height", "52.5,13.4,38", "", "hours,x"], K, np.diff(K), "hours"),
        ([], K / 4, np.diff(K) / 4, "the times' own unit"),
        (["day,x"], 5000 + K, np.diff(K), "days"),
        (["MJD,x"], 59000.5 + K, np.diff(K), "days"),
        (["time_ms,x"], 1990 + K, np.diff(K), "milliseconds"),
        (["time,x"], 1990 + K, np.diff(K), "years"),
        (["date,x"], np.round(1990 + K / 12, 2), np.diff(K) / 12, "years"),
        (["time_ms,x"], 1_700_000_000_000 + 3_600_000 * K, np.diff(K) / 8766, "years"),
        (["ts,x"], 1_700_000_000 * 10**9 + 7 * K, np.diff(K) * 7e-9 / 3600 / 8766, "years"),
        (["Date,x"], 45000 + K, np.diff(K) * DAY, "years"),
        (["Time,x"], SERIALS, 1 / 252, "years"),
        (["clock,x"], [f"09:{k:02}:30" for k in K], np.diff(K) / 60 / 8766, "years"),
        (["time,x"], [f"01:{k:02}.5" for k in K], np.diff(K) / 3600 / 8766, "years"),
        (["stamp,x"], 202401310900 + K, np.diff(K) / 60 / 8766, "years"),
        (["Date,Hour,x"], [f"2024-01-31,{k}" for k in K], np.diff(K) / 8766, "years"),
        (["Year,Quarter,x"], [f"{1990 + k // 4},Q{k % 4 + 1}" for k in K], np.diff(K) / 4, "years"),
        (["year,doy,x"], [f"1990,{k + 1}" for k in K], np.diff(K) * DAY, "years"),
    ],
)
def test_time_as_a_number(header, times, steps, unit, way, tmp_path):
    data = transitions(read(tmp_path, [*header, *timed_lines([], times)[::way]]), None)
    assert data.values.tolist() == VALUES.tolist() and data.unit == unit
    assert_allclose(data.dt, steps, rtol=1e-9)


@pytest.mark.parametrize(
    ("rows", "message", "remedy", "first"),
    [
        (timed_lines(["time,x"], 45000 + K), "--time-unit", {"time_unit": "spreadsheet"}, pd.Timestamp("2023-03-15")),
        (timed_lines(["time,x"], 45000 + K), "--time-unit", {"time_unit": "ms"}, 45000),
        (timed_lines(["date,x"], 738000 + K), "--time-unit", {"time_unit": "days"}, 738000),
        (timed_lines(["a,x"], np.cumsum(1.5**K)), "--column.*--time", {"time": "a"}, 1),
        (timed_lines(["a,x"], np.cumsum(1.5**K)), "--column.*--time", {"time": 1}, 1),
        (timed_lines(["date,x"], "abcdefghijklmn"), "--time none", {"time": False}, 0),
    ],
)
def test_doubt_about_time_names_the_option(rows, message, remedy, first, tmp_path):
    with pytest.raises(jd.DataError, match=message):
        read(tmp_path, rows)
    assert next(read(tmp_path, rows, **remedy).items()) == (first, VALUES[0])


@pytest.mark.parametrize(
    ("header", "times"), [("t,x", K / 4), (",x", [199001 + k % 12 + k // 12 * 100 for k in K]), ("year,x", 1990 + K)]
)
@pytest.mark.parametrize(("row", "fault"), [(0, "about 1"), (0, ""), (6, "?"), (6, "")])
def test_a_fault_in_the_time_does_not_hide_it(header, times, row, fault, tmp_path):
    with pytest.raises(jd.DataError, match=f"line {row + 2} "):
        read(tmp_path, timed_lines([header], [fault if i == row else t for i, t in enumerate(times)]), column="x")


def test_a_summary_table_is_left_out_by_name():
    monthly, yearly = (jd.read_series(MISREAD / "two_tables.csv", "Bill", table=table) for table in (None, 2))
    assert list(monthly.index) == list(pd.date_range("1990", periods=120, freq="MS")) and monthly.iloc[-1] == 0.33
    assert list(yearly.index.year) == list(range(1990, 2000)) and yearly.iloc[0] == 4.51
    assert "Read table 1 of 2. --table" in transitions(monthly, None).notes[2]


@pytest.mark.parametrize("between", [[""], ["", "Annual"], ["Annual", "Year,Rate"], ["", "Date,Rate"]])
def test_a_yearly_table_under_a_daily_one(between, tmp_path):
    assert_clean(series := read(tmp_path, [*lines(), *between, "2021,1.5", "2022,2.5", "2023,3.5"]))
    assert "Read table 1 of 2" in series.attrs["notes"][1]


@pytest.mark.parametrize(
    "rows",
    [
        [*lines(number=lambda v: "0.5"), "", "Revised", *lines()],
        [*lines(number=lambda v: "0.5"), *lines()],
        [*timed_lines(["t,y"], K), "", *timed_lines(["t,x"], K)],
        ["x", "1", "2", "3", "", "x", *map(str, VALUES)],
        [
            "Name,1990,1991,1992,1993",
            "A,1,2,3,4",
            "",
            "Name," + ",".join(map(str, 2000 + K)),
            "B," + ",".join(map(str, VALUES)),
        ],
    ],
)
def test_tables_of_one_kind_are_never_joined(rows, tmp_path):
    with pytest.raises(jd.DataError, match="2 table.*--table"):
        read(tmp_path, rows)
    assert read(tmp_path, rows, table=2).tolist() == VALUES.tolist()


@pytest.mark.parametrize(
    ("name", "left", "right"), [("Date", DATES.date - datetime.timedelta(400), DATES.date), ("t", K / 2, K / 4)]
)
def test_tables_side_by_side_keep_their_own_times(name, left, right, tmp_path):
    rows = [f"{name},A,,{name},B", *(f"{a},1,,{b},{v}" for a, b, v in zip(left, right[::-1], VALUES[::-1]))]
    series = read(tmp_path, rows, column="B")
    assert series.tolist() == VALUES.tolist() and list(getattr(series.index, "date", series.index)) == list(right)
    for key in ("*", ["A", "B"]):
        with pytest.raises(jd.DataError, match="side by side.*--column"):
            read(tmp_path, rows, column=key)


def test_labels_and_maturities_are_neither_headings_nor_time(tmp_path):
    rows = ["1 Yr,days,unit,kind", *(f"{v},3,USD,spot" for v in (3, 3, 4, "", 4, 5, 5))]
    assert_allclose(read(tmp_path, rows, column="1 Yr"), [3, 3, 4, np.nan, 4, 5, 5])
    assert len(read(tmp_path, [row.replace(",3,", ",400,") for row in rows[:4]], column="*").columns) == 2
    assert_allclose(read(tmp_path, ["x,unit,kind", *(f"{v},USD,spot" for v in (3, 3, 4, "", 4, 5, 5))])[3], np.nan)


def test_a_counter_orders_the_rows_but_has_no_unit(tmp_path):
    series = read(tmp_path, ["frame,x", *timed_lines([], K)[::-1]])
    assert_allclose(transitions(series, 0.04).dt, 0.04 * np.diff(K))
    with pytest.raises(jd.DataError, match="dt is needed"):
        transitions(series, None)


def test_time_along_the_header():
    path = MISREAD / "years_across.csv"
    expected = pd.read_csv(path, index_col=0).drop(columns="Code")
    with pytest.raises(jd.DataError, match="rows of numbers.*--column.*2 'North', 3 'South'"):
        jd.read_series(path)
    for source in (path, pd.read_csv(path), expected):
        for key in ("south", 3):
            series = jd.read_series(source, key)
            assert (
                list(series.index.year) == list(range(1960, 2020)) and series.tolist() == expected.loc["South"].tolist()
            )
    assert jd.read_series(path, "*").T.to_numpy().tolist() == expected.to_numpy().tolist()


@pytest.mark.parametrize(
    ("corner", "times"),
    [
        ("Name", DATES.strftime("%m/%d/%y")),
        ("", [f"{1990 + k} [YR{1990 + k}]" for k in K]),
        ("Name", [f"{1990 + k // 4}Q{k % 4 + 1}" for k in K]),
        ("time_ms", 5 * K),
        ("trial", K / 4),
        ("Name", np.r_[1800, 1850, 1900, 1950 + 3 * K[:11] ** 2 // 2 + K[:11]]),
    ],
)
@pytest.mark.parametrize("way", [1, -1])
def test_other_times_along_the_header(corner, times, way, tmp_path):
    rows = [[corner, *times[::way]], ["A", *VALUES[::way]], ["B", *[".."] * 13, 1]]
    series = read(
        tmp_path, ["Updated,2024-01-02", "", *(",".join(map(str, row)) + "," for row in rows), "Source: us"], column="A"
    )
    assert series.tolist() == VALUES.tolist() and len(transitions(series, None)) == 13


def test_months_along_the_header_and_years_down(tmp_path):
    months = pd.date_range("2000", periods=12, freq="MS").strftime("%b")
    rows = [",".join(map(str, [1990 + k, *range(12 * k, 12 * k + 12), 0.5])) for k in range(3)]
    series = read(tmp_path, [f"Year,{','.join(months)},Annual", *rows])
    assert series.tolist() == list(range(36)) and list(series.index) == list(
        pd.date_range("1990", periods=36, freq="MS")
    )


def test_several_columns_make_a_frame(tmp_path):
    rows = ["Date,A,Note,B", "2024-01-04,3,x,", "2024-01-03,,y,", "2024-01-02,1,z,2"]
    expected = pd.DataFrame(
        {"A": [1.0, 3], "B": [2, np.nan]}, pd.to_datetime(["2024-01-02", "2024-01-04"]).rename("date")
    )
    for key in (["A", "B"], (2, 4), "*"):
        pd.testing.assert_frame_equal(read(tmp_path, rows, column=key), expected, check_index_type=False)
    assert_allclose(
        read(tmp_path, ["A,B", ",1", "2,3", "4,5", ",6"], column="*").T, [[np.nan, 2, 4, np.nan], [1, 3, 5, 6]]
    )


def write_xls(frame, path):
    sheet, style = (book := xlwt.Workbook()).add_sheet("Rates"), xlwt.easyxf(num_format_str="YYYY-MM-DD")
    for i, (date, value) in enumerate([frame.columns, *frame.to_numpy()]):
        sheet.write(i + 1, 1, date, style)
        sheet.write(i + 1, 2, value)
    book.save(path)


WRITERS = {
    "xls": write_xls,
    "xlsx": lambda frame, path: frame.to_excel(path, startrow=2, startcol=1),
    "ods": lambda frame, path: frame.to_excel(path, index=False, engine="odf"),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "indexed.parquet": lambda frame, path: frame.set_index("Date").to_parquet(path),
    "text.parquet": lambda frame, path: frame.astype(str).to_parquet(path),
}


@pytest.mark.parametrize("ending", WRITERS)
def test_other_formats(ending, tmp_path):
    WRITERS[ending](pd.DataFrame({"Date": DATES, "Rate": VALUES})[::-1], path := tmp_path / f"data.{ending}")
    assert_clean(jd.read_series(path.rename(tmp_path / "download"), "rate"))
    path.write_bytes((whole := (tmp_path / "download").read_bytes())[: len(whole) // 3])
    with pytest.raises(jd.DataError, match="again|save it as CSV"):
        jd.read_series(path)


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    for ending in ("ods", "parquet"):
        WRITERS[ending](pd.DataFrame({"Date": DATES, "Rate": VALUES}), tmp_path / f"data.{ending}")
    for module in ("python_calamine", "pyarrow"):
        monkeypatch.setitem(sys.modules, module, None)
    for ending, extra in (("ods", "excel"), ("parquet", "parquet")):
        with pytest.raises(jd.DataError, match=rf"jaxdens\[{extra}\]"):
            jd.read_series(tmp_path / f"data.{ending}")


def test_openpyxl_alone_still_reads_xlsx(tmp_path, monkeypatch):
    """As in an installation that was upgraded without its extras."""
    WRITERS["xlsx"](pd.DataFrame({"Date": DATES, "Rate": VALUES}), path := tmp_path / "data.xlsx")
    (tmp_path / "sitecustomize.py").write_text("import sys; sys.modules['python_calamine'] = None")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    assert_clean(jd.read_series(path))


def test_empty_cells_cost_nothing(tmp_path):
    dates = pd.date_range("1980", periods=14_000)
    series = read(tmp_path, ["Date,Rate" + "," * 20_000, *(f"{d:%Y-%m-%d},1.5" for d in dates)])
    assert list(series.index) == list(dates)


def test_other_limits(tmp_path):
    with pytest.raises(jd.DataError, match="100,000 cells on a line"):
        read(tmp_path, ["Date,Rate" + "," * 100_000, *lines()[1:]])
    with pytest.raises(jd.DataError, match="5,000,000 characters"):
        read(tmp_path, ["1" * 5_100_000])
    with pytest.raises(jd.DataError, match="stop far short"):
        read(tmp_path, ["t,x" + ",y" * 20_000, "0" + ",1" * 20_001, *(f"{k + 1},1" for k in range(5000))])
    book = openpyxl.Workbook()
    book.active["A1"], book.active["CR1000000"] = 1, 2
    book.save(tmp_path / "far.xlsx")
    with pytest.raises(jd.DataError, match="25,000,000 cells"):
        jd.read_series(tmp_path / "far.xlsx")


def test_damaged_text_gives_a_series_or_a_data_error(tmp_path):
    outcomes = collections.Counter(reading.attempt(seed, tmp_path, reading.text_samples()) for seed in range(400))
    assert set(outcomes) == {"read", "refused"}
