"""Reading panels: long tables, their files, and NONMEM's format."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from subjects import Injected

import jaxdens as jd
from jaxdens._fit.inputs import read

TABLE = pd.DataFrame(
    {"mouse": list("aaabbbbc"), "time": [0, 1, 3, 2, 2.5, 4, 8, 5], "weight": [1.0, 2, 3, 4, 5, 6, 7, 8]}
)
NOISY = jd.with_noise(jd.Vasicek(1.0, 0.0, 1.0), 0.1)
DRUG = Injected(0.1, 2.0, 0.5)
NONMEM = """#ID,TIME,AMT,DV,EVID,MDV,WT
1,0,10,.,1,1,70
1,2,.,4.1,0,0,70
1,2,6,0,1,1,70
1,5,.,99,0,1,70
1,7,.,5.2,0,0,70
2,0,20,.,1,1,55
2,3,.,8.4,0,0,55
"""


def panel(table, model=jd.Vasicek, dt=None, time=None, t0=None, covariates=None, by="mouse"):
    return read([model], table, dt, time, t0, covariates, by)


@given(st.permutations(range(8)), st.sampled_from([(), ("mouse",), ("mouse", "time"), ("time", "mouse")]))
def test_rows_come_in_any_order_and_units_in_any_place(order, levels):
    table = TABLE.iloc[order]
    data = panel(table.set_index(list(levels)) if levels else table)
    assert_array_equal([data.x0, data.x, data.dt], [[1, 2, 4, 5, 6], [2, 3, 5, 6, 7], [1, 2, 0.5, 1.5, 4]])
    assert data.starts == (0, 2) and list(data.units) == ["a", "b", "c"]
    assert "1 unit(s) have under two values" in " ".join(data.notes)


def test_other_libraries_tables():
    for table in (pytest.importorskip("polars").DataFrame(TABLE.to_dict("list")), TABLE.to_dict("list")):
        assert_array_equal(panel(table).x, [2, 3, 5, 6, 7])
    assert list(panel(TABLE.astype({"mouse": "category"})).units) == ["a", "b", "c"]


def test_a_hidden_state_keeps_a_unit_with_one_reading():
    data = panel(TABLE, NOISY)
    assert list(data.row_labels[data.given_rows]) == list(zip(TABLE.mouse, TABLE.time))
    assert_array_equal(data.readings.y[data.given_rows, 0], TABLE.weight)


def test_each_unit_starts_at_its_own_time():
    seasonal = jd.from_formulas("sin(t) - x", "sigma")
    assert_allclose(panel(TABLE, seasonal).t, [0, 1, 3, 2, 2.5, 4, 8])
    assert_allclose(panel(TABLE, seasonal, t0=1.0).t, [1, 2, 4, 1, 1.5, 3, 7])


@pytest.mark.parametrize(
    "dates, steps",
    [
        ([["2020-01-31", "2020-02-29", "2020-04-30"], ["2020-02-29", "2020-03-31"]], np.array([1, 2, 1]) / 12),
        ([pd.bdate_range("2024-01-01", periods=9), pd.bdate_range("2024-01-04", periods=9)], np.full(16, 1 / 252)),
        ([pd.date_range(f"2024-01-0{day}", periods=5, freq="7D") for day in range(1, 6)], np.full(20, 7 / 365.25)),
    ],
    ids=["monthly", "a market", "weekly visits on different weekdays"],
)
def test_dates(dates, steps):
    rows = [(k, day) for k, days in enumerate(dates) for day in pd.to_datetime(days)]
    table = pd.DataFrame(rows, columns=["mouse", "seen"]).assign(weight=np.arange(len(rows)) * 1.0)
    assert_allclose(panel(table).dt, steps)


def test_dt_serves_a_table_with_no_times_and_spans_its_gaps():
    table = TABLE[["mouse", "weight"]].replace(5.0, np.nan)
    assert_allclose(panel(table, dt=0.5).dt, [0.5, 0.5, 1, 0.5])


@pytest.mark.parametrize(
    "table, options, words",
    [
        (TABLE, {"by": None}, "pass by='mouse'"),
        (TABLE.iloc[[5, 0, 7, 2, 6, 1, 4, 3]], {"by": None}, "pass by='mouse'"),
        (TABLE, {"by": "rat"}, "matches by='rat'"),
        (TABLE.assign(mouse=[*"aaabbbb", None]), {}, "position 7 has no unit"),
        (TABLE.assign(length=1.0), {}, "takes 1 column.* 'weight', 4 'length'"),
        (TABLE.assign(time=[0, 1, 1, 2, 3, 4, 5, 6]), {}, "two values at time 1 of mouse a"),
        (TABLE.assign(weight=[1, 2, 3, 4, np.inf, 6, 7, 8]), {}, "time 2.5 of mouse b is infinite"),
        (TABLE.rename(columns={"time": "when"}), {}, "Drop those that are not values, or name them with time="),
        (TABLE[["mouse", "weight"]], {}, "no column that is plainly the time"),
        (TABLE.assign(time=[0, 1, 2, 0.5, 1.5, 2.5, 3.5, 0]), {"dt": 1.0}, "Leave dt out"),
        (TABLE.assign(mouse=range(8)), {}, "No mouse has values at two times"),
        (TABLE.assign(dose=[1, np.nan] * 4), {"model": DRUG, "covariates": "dose"}, "time 1 of mouse a.*dose with 0"),
        ([TABLE.weight, TABLE.weight], {}, "long table"),
    ],
)
def test_refusals(table, options, words):
    with pytest.raises(jd.DataError, match=words):
        panel(table, **options)


def test_a_file_as_a_spreadsheet_saves_it(tmp_path):
    text = "Weights\n\n" + TABLE.iloc[::-1].to_csv(index=False, sep=";", decimal=",", lineterminator="\r\n")
    (tmp_path / "mice.csv").write_text(text, encoding="utf-8-sig", newline="")
    series = jd.read_series(tmp_path / "mice.csv", by="mouse")
    assert list(series.items()) == list(zip(zip(TABLE.mouse, TABLE.time), TABLE.weight))
    assert_array_equal(panel(series).dt, [1, 2, 0.5, 1.5, 4])


def test_a_row_of_units_and_whole_numbers_with_a_point(tmp_path):
    (tmp_path / "pk.csv").write_text("ID,TIME,CONC\n-,-,-\n1,0,3.5\n1.0,2,2.5\n2.0,0,4.5\n")
    assert jd.read_series(tmp_path / "pk.csv", by="ID").to_dict() == {(1, 0): 3.5, (1, 2): 2.5, (2, 0): 4.5}


@pytest.mark.parametrize("way", ["file", "spaces", "text", "numbers"])
def test_nonmem(way, tmp_path):
    (path := tmp_path / "pk.csv").write_text(NONMEM[1:].replace(",", " ") if way == "spaces" else NONMEM)
    table = jd.read_series(path, by="ID") if way in ("file", "spaces") else None
    table = pd.read_csv(path, na_values="." * (way == "numbers")) if table is None else table
    data = panel(table, DRUG, covariates="AMT", by="ID")
    assert_array_equal(data.values, [np.nan, 4.1, np.nan, np.nan, 5.2, np.nan, 8.4])
    assert_array_equal(data.covariates, [10, 0, 6, 0, 0, 20, 0])
    assert_array_equal(data.dt, [2, 0, 3, 2, 3])
    assert "1 value(s) of DV are not readings" in " ".join(data.notes) and "Not used: WT" in " ".join(data.notes)


@pytest.mark.parametrize(
    "change, words",
    [
        ({"SS": [1, 0, 0, 0, 0, 0, 0]}, "column SS is not honoured"),
        ({"addl": [0, 0, 3, 0, 0, 0, 0]}, "column ADDL is not honoured"),
        ({"RATE": [5, ".", ".", ".", ".", 5, "."]}, "column RATE is not honoured.*infusion"),
        ({"CMT": [1, 2, 1, 2, 2, 1, 2]}, "column CMT is not honoured"),
        ({"C": [".", "C", ".", ".", ".", ".", "."]}, "column C is not honoured"),
        ({"EVID": [1, 0, 4, 0, 0, 1, 0]}, "position 2, EVID is not 0, 1 or 2"),
        ({"EVID": [1, 0, 0, 0, 0, 1, 0]}, "AMT has a dose, but EVID is not 1"),
    ],
)
def test_what_nonmem_has_beyond_that_is_refused_by_name(change, words):
    table = pd.read_csv(io.StringIO(NONMEM)).assign(**change)
    for attempt in (lambda: panel(table, DRUG, covariates="AMT", by="ID"), lambda: jd.read_series(table, by="ID")):
        with pytest.raises(jd.DataError, match=words):
            attempt()


def test_doses_are_never_left_behind():
    table = pd.read_csv(io.StringIO(NONMEM)).assign(SS=0, CMT=1)
    assert len(panel(table, DRUG, covariates="AMT", by="ID")) == 5
    for attempt in (lambda: panel(table, NOISY, by="ID"), lambda: jd.read_series(table, "DV", by="ID")):
        with pytest.raises(jd.DataError, match="doses would be ignored"):
            attempt()
