"""The same observations give the same transitions in any container."""

import datetime
import decimal

import cftime
import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from astropy import units
from astropy.table import QTable
from astropy.time import Time
from astropy.timeseries import TimeSeries
from numpy.testing import assert_allclose, assert_array_equal
from support import RATES, assert_same_fit, fitted, ou_mle, ou_path

import jaxdens as jd
from jaxdens._io.batches import labelled_series
from jaxdens._io.observations import transitions

KEPT = np.delete(np.arange(42), [5, 20])  # two rows are absent
GAPS = np.diff(KEPT)
VALUES = ou_path(39)
MONTHS = pd.date_range("1988-01-01", periods=42, freq="MS")[KEPT]
SHUFFLE = np.random.default_rng(1).permutation(40)
ORDERS = pytest.mark.parametrize("order", [np.arange(40), np.arange(40)[::-1], SHUFFLE], ids=["up", "down", "mixed"])


def assert_moves(data, steps, dt=None, **options):
    found = transitions(data, dt, **options)
    assert_array_equal(found.values, VALUES)
    assert_allclose(found.dt, steps, rtol=1e-12)
    return found


def texts(form):
    return lambda d, x: pd.Series(x, d.strftime(form))


def arrow_index(kind):
    return lambda d, x: pd.Series(x, pd.Index(pa.array(d).cast(kind), dtype=pd.ArrowDtype(kind)))


def model_dates(d, calendar):
    return [
        cftime.datetime(y, m, 16, calendar=calendar, has_year_zero=calendar != "standard")
        for y, m in zip(d.year, d.month)
    ]


DATED = {
    "series": lambda d, x: pd.Series(x, d),
    "periods": lambda d, x: pd.Series(x, d.to_period("M")),
    "period objects": lambda d, x: pd.Series(x, d.to_period("M").astype(object)),
    "date objects": lambda d, x: pd.Series(x, d.date),
    "categories": lambda d, x: pd.Series(x, pd.CategoricalIndex(d)),
    "intervals": lambda d, x: pd.Series(x, pd.IntervalIndex.from_arrays(d, d + pd.Timedelta(days=20))),
    "arrow dates": arrow_index(pa.date32()),
    "arrow stamps": arrow_index(pa.timestamp("ms", "Asia/Tokyo")),
    "arrow text": lambda d, x: pd.Series(x, pd.Index(d.strftime("%Y-%m"), dtype=pd.ArrowDtype(pa.string()))),
    **{form: texts(form) for form in ("%Y-%m-%d", "%b %Y", "%YM%m", "%d.%m.%Y", "%m/%d/%Y", "%Y%m%d", "%Y%m%dT%H%M%S")},
    "yyyymm": lambda d, x: pd.Series(x, d.year * 100 + d.month),
    "yyyy.mm": lambda d, x: pd.Series(x, d.year + d.month / 100),
    "decimal years": lambda d, x: pd.Series(x, np.round(d.year + (d.month - 1) / 12, 3)),
    "unix seconds": lambda d, x: pd.Series(x, d.as_unit("s").asi8),
    "unix nanoseconds": lambda d, x: pd.Series(x, d.as_unit("ns").asi8),
    "year and month": lambda d, x: pd.Series(x, [d.year, d.month]),
    "a level": lambda d, x: pd.Series(x, pd.MultiIndex.from_arrays([["US"] * len(x), d])),
    "frame": lambda d, x: pd.DataFrame({"rate": x, "when": d, "place": "US"}),
    "frame of parts": lambda d, x: pd.DataFrame({"Year": d.year, "Month": d.month_name(), "rate": x}),
    "polars": lambda d, x: pl.DataFrame({"when": list(d.date), "rate": x}),
    "polars zoned": lambda d, x: pl.from_pandas(pd.DataFrame({"when": d.tz_localize("Europe/London"), "rate": x})),
    "polars lazy text": lambda d, x: pl.LazyFrame({"when": list(d.strftime("%Y-%m-%d")), "rate": x}),
    "polars struct": lambda d, x: pl.DataFrame({"when": list(d.date), "rate": x}).to_struct(),
    "arrow": lambda d, x: pa.table({"when": list(d.date), "rate": x}),
    "arrow batch": lambda d, x: pa.record_batch({"timestamp": d.as_unit("ms").asi8, "rate": x}),
    "arrow stream": lambda d, x: pa.table({"when": d, "rate": x}).to_reader(),
    "zip": lambda d, x: zip(d, x),
    "xarray": lambda d, x: xr.DataArray(x, {"time": d}, "time"),
    "xarray aside": lambda d, x: xr.DataArray(x[:, None], {"when": ("row", d)}, ("row", "site")),
    "xarray dataset": lambda d, x: xr.Dataset({"rate": ("time", x)}, {"time": d}),
    "360 days": lambda d, x: xr.DataArray(x, {"time": model_dates(d, "360_day")}, "time"),
    "astropy": lambda d, x: TimeSeries(time=Time(d.to_numpy()), data={"flux": x * units.Jy}),
    "records": lambda d, x: np.rec.fromarrays([d.to_numpy("datetime64[D]"), x], names="when,rate"),
    "dict": lambda d, x: dict(zip(d.date, x)),
    "dict of columns": lambda d, x: {"when": list(d), "rate": list(x)},
    "pairs": lambda d, x: list(zip(d.strftime("%Y-%m-%d"), x)),
    "list of dicts": lambda d, x: [{"date": when, "rate": value} for when, value in zip(d, x)],
    "times and values": lambda d, x: (d.to_numpy(), x),
    "objects": lambda d, x: np.column_stack([d.date, x]),
}


@ORDERS
@pytest.mark.parametrize("name", DATED)
def test_dates_in_any_container(name, order):
    build = lambda: DATED[name](MONTHS[order], VALUES[order])
    assert "Parameters are per year" in assert_moves(build(), GAPS / 12).notes[0]
    assert_moves(build(), 3.0 * GAPS, dt=3)


ELAPSED = {
    "floats": (lambda t, x: pd.Series(x, t), "unit of those times"),
    "float32": (lambda t, x: pd.Series(x, t.astype(np.float32)), "unit of those times"),
    "text": (lambda t, x: pd.Series(x, [f"{v:.3f}" for v in t]), "unit of those times"),
    "decimals": (lambda t, x: pd.Series(x, [decimal.Decimal(f"{v:.3f}") for v in t]), "unit of those times"),
    "named": (lambda t, x: pd.Series(x, pd.Index(t, name="time (ms)")), "millisecond"),
    "column": (lambda t, x: pd.DataFrame({"x": x, "t": t}), "unit of those times"),
    "polars": (lambda t, x: pl.DataFrame({"elapsedMinutes": t, "x": x}), "minute"),
    "xarray": (lambda t, x: xr.DataArray(x, {"time": ("time", t, {"units": "days since 2000-01-01"})}, "time"), "day"),
    "astropy": (lambda t, x: QTable({"time": t * units.h, "x": x}), "hour"),
}


@ORDERS
@pytest.mark.parametrize("name", ELAPSED)
def test_elapsed_time_keeps_its_unit(name, order):
    build, unit = ELAPSED[name]
    data = build(5 + 0.002 * KEPT[order], VALUES[order])
    assert f"Parameters are per {unit}." in assert_moves(data, 0.002 * GAPS).notes[0]
    assert_moves(data, 3.0 * GAPS, dt=3)


@ORDERS
@pytest.mark.parametrize(
    ("index", "step"),
    [
        (pd.Index(1960 + KEPT), 1),
        (pd.Index(1960 + KEPT, dtype="Int64"), 1),
        (pd.Index(1960.0 + KEPT), 1),
        (pd.Index([f"FY{1960 + k}" for k in KEPT]), 1),
        (pd.Index([f"{1990 + k}/{(91 + k) % 100:02}" for k in KEPT]), 1),
        (pd.Index([f"{k % 4 + 1}Q{80 + k // 4}" for k in KEPT]), 1 / 4),
        (MONTHS.strftime("%a %b %d %H:%M:%S %Y"), 1 / 12),
        (MONTHS.strftime("%Y-%m-%d %H:%M EST"), 1 / 12),
        (pd.Index(pd.date_range("1970", periods=42, freq="QS", unit="ns")[KEPT].asi8), 1 / 4),
        (pd.Index(622 + KEPT, name="year"), 1),
        (pd.Index(1800 + 5 * KEPT), 5),
        (pd.Index(1800 + 5 * KEPT, name="Year"), 5),
        (pd.Index(5000 + KEPT, name="time"), 1),
        (pd.period_range("1990Q1", periods=42, freq="Q")[KEPT].astype(str), 1 / 4),
        (pd.period_range("1990-11-05", periods=42, freq="W")[KEPT].astype(str), 1 / 52),
        (pd.date_range("1990-11-05", periods=42, freq="7D")[KEPT].strftime("%G-W%V"), 1 / 52),
        (pd.date_range("1990-08-06", periods=42, freq="7D")[KEPT].strftime("%G%V").astype(int), 1 / 52),
        (pd.date_range("2020-03-01", periods=42, tz="Europe/London")[KEPT], 1 / 365.25),
        (pd.date_range("2020-03-28", periods=42, freq="h", tz="Europe/London")[KEPT], 1 / 8766),
        (pd.to_timedelta(KEPT, "h"), 1 / 8766),
        (pd.to_timedelta(KEPT, "h").astype(str), 1 / 8766),
        (pd.to_timedelta(KEPT / 3, "s"), 1 / 3 / 3600 / 8766),
        (xr.date_range("2000-02-10", periods=42, calendar="noleap", use_cftime=True)[KEPT], 1 / 365),
    ],
)
def test_an_index_orders_the_rows_and_shows_the_gaps(index, step, order):
    series = pd.Series(VALUES[order], index[order])
    assert_moves(series, step * GAPS)
    assert_moves(series, step * GAPS, dt=step)


@pytest.mark.parametrize(
    "index",
    [
        range(40),
        range(1, 41),
        range(39, -1, -1),
        range(1000, 1040),
        SHUFFLE,
        [f"r{k}" for k in SHUFFLE],
    ],
)
def test_row_numbers_stay_as_they_are(index):
    assert_moves(series := pd.Series(VALUES, index), 0.1, dt=0.1)
    with pytest.raises(jd.DataError, match="dt is needed.*time="):
        transitions(series, None)


@pytest.mark.parametrize("index", [KEPT, 5 * KEPT])
def test_row_numbers_with_gaps_are_in_doubt(index):
    with pytest.warns(jd.JaxdensWarning, match="time=True.*gaps"):
        assert_moves(series := pd.Series(VALUES, index), 0.1, dt=0.1)
        with pytest.raises(jd.DataError, match="dt is needed.*time="):
            transitions(series, None)
    assert_moves(series, 0.1, dt=0.1, time=False)


def test_time_settles_what_is_in_doubt():
    backwards = pd.Series(VALUES, KEPT)[::-1]
    with pytest.warns(jd.JaxdensWarning, match="time=True"):
        transitions(backwards, 1)
    assert_moves(backwards, GAPS, time=True)
    assert_moves(VALUES[::-1], GAPS, time=KEPT[::-1])
    assert_moves(np.column_stack([VALUES, KEPT]), GAPS, time=2)
    assert_moves((0.5 * KEPT, VALUES), GAPS / 2)
    assert_moves(pd.Series(VALUES, MONTHS[::-1]), 2, dt=2, time=False)
    frame = pd.DataFrame({"depth": KEPT, "x": VALUES})[::-1].reset_index(drop=True)
    with pytest.raises(jd.DataError, match="row numbers or time.*time="):
        transitions(frame, 1)
    assert_moves(frame, GAPS, time="depth")
    assert_moves(jd.read_series(frame, time=1, time_unit="unix-s"), GAPS / 3600 / 8766)
    assert (
        assert_moves(jd.read_series(pd.Series(VALUES, pd.to_timedelta(KEPT, "s")), time_unit="ms"), 1000 * GAPS).unit
        == "milliseconds"
    )
    assert_moves(pd.Series(VALUES, pd.Index(900 - KEPT, name="years BP"))[::-1], GAPS)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (pd.Series(VALUES, np.cumsum(np.exp(VALUES[::-1] * 3))), "unevenly spaced"),
        (pd.Series(VALUES, VALUES[::-1]), "was not used.*time="),
        (pd.Series(VALUES, MONTHS.year.rename("year")), "repeats"),
        (pd.Series(VALUES, [f"Spring {1900 + k}" for k in KEPT]), "not a known way"),
        (list(zip(0.1 * KEPT, VALUES)), "time=1"),
        (pd.Series(VALUES, 5000 + KEPT)[::-1], "row numbers.*time=True"),
        (pd.Series(VALUES, 10 * KEPT)[::-1], "row numbers.*time=True"),
        (pd.Series(VALUES, MONTHS.month.rename("month")), "repeats"),
    ],
)
def test_time_is_never_dropped_in_silence(data, message):
    with pytest.warns(jd.JaxdensWarning, match=message):
        transitions(data, 1)
    assert set(transitions(data, 1, False).dt) == {1}


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (pd.Series(VALUES, MONTHS.where(KEPT != 3)), "position 3 is not a date"),
        (pd.Series(VALUES, pd.Index(KEPT // 2, name="t"))[::-1], "Duplicate times: 0, 1"),
        (pd.Series(VALUES[:3], ["01/02/2024", "02/02/2024", "05/02/2024"]), "dayfirst"),
        (pd.Series(VALUES[:3], ["23:58", "23:59", "00:00"]), "midnight"),
        (pd.DataFrame({"x": VALUES, "time": np.exp(VALUES)}), "no order.*time=False"),
        (pl.DataFrame({"when": list(MONTHS.date), "a": VALUES, "b": VALUES}), "'a'.*'b'.*fit_many"),
        ([pd.Series(VALUES, MONTHS), pd.Series(VALUES, pd.Index(KEPT, name="time_s"))], "seconds and in years"),
    ],
)
def test_what_cannot_be_read_says_why(data, message):
    with pytest.raises(jd.DataError, match=message):
        transitions(data, None)


ZONES = "Europe/London Europe/Paris America/New_York Asia/Tokyo Australia/Sydney Pacific/Auckland Atlantic/Azores"


@pytest.mark.parametrize("zone", ZONES.split())
@pytest.mark.parametrize(
    ("frequency", "step"), [("B", 1 / 252), ("D", 1 / 365.25), ("W-MON", 1 / 52), ("BMS", 1 / 12), ("QE", 1 / 4)]
)
def test_summer_time_does_not_change_the_clock(zone, frequency, step):
    for start, count in (("2012-01-01", 300 if step < 0.1 else 40), ("2012-06-04", 15)):
        for hour in (0, 10, 19):
            local = (pd.date_range(start, periods=count, freq=frequency) + pd.Timedelta(hours=hour)).tz_localize(
                zone, True, "shift_forward"
            )
            utc = local.tz_convert("UTC")
            for index in (local, utc, utc.tz_localize(None), utc.astype(str), local.astype(str), utc.as_unit("s").asi8):
                assert_allclose(transitions(pd.Series(np.arange(count), index), None).dt, step, rtol=1e-12)


def test_dt_spares_the_nights_of_a_market_but_not_its_missing_bars():
    bars = pd.date_range("2024-01-04", "2024-01-10", freq="30min")
    bars = bars[(bars.day_of_week < 5) & (bars.hour >= 10) & (bars.hour < 16)].delete(3)[:40]
    assert "3 night(s)" in assert_moves(pd.Series(VALUES, bars), np.where(np.arange(39) == 2, 2, 1), dt=1).notes[1]


WEEK = 7 / 365.25


@pytest.mark.parametrize(
    "dt",
    [
        datetime.timedelta(weeks=1),
        pd.Timedelta("7D"),
        np.timedelta64(168, "h"),
        [datetime.timedelta(weeks=1)] * 39,
        pd.to_timedelta(np.ones(39), "W"),
        pl.Series([datetime.timedelta(weeks=1)] * 39),
    ],
)
def test_a_timedelta_is_in_years(dt):
    assert "per year" in assert_moves(VALUES, WEEK, dt=dt).notes[0]
    model = jd.Vasicek(1.0, 0.0, 1.0)
    assert_allclose(
        jd.log_likelihood(model, VALUES, dt, jd.Exact()), jd.log_likelihood(model, VALUES, WEEK, jd.Exact())
    )
    assert_allclose(jd.simulate(model, 0.0, dt, 39, 0), jd.simulate(model, 0.0, np.full(np.shape(dt), WEEK), 39, 0))


def test_timedeltas_at_their_limits():
    assert_moves(VALUES, 1 / 12, dt=np.timedelta64(1, "M"))
    assert_moves(VALUES, 1e-9 / 3600 / 8766, dt=pd.Timedelta(1, "ns"))
    for dt in (datetime.timedelta(0), np.timedelta64("NaT", "s"), pd.DateOffset(months=1)):
        with pytest.raises(jd.DataError, match="dt must be"):
            transitions(VALUES, dt)


def test_fits_agree_across_containers():
    newest_first = pl.DataFrame({"date": list(RATES.index.date), "rate": RATES.to_numpy()}).reverse()
    assert_same_fit(jd.fit(jd.Vasicek, newest_first), fitted(jd.Vasicek))
    wide = xr.DataArray(
        np.c_[RATES, RATES][::-1], {"time": RATES.index.to_numpy()[::-1], "site": ["a", "b"]}, ("time", "site")
    )
    dated = {"date": RATES.index[::-1], "a": RATES.to_numpy()[::-1]}
    for batch in (wide, wide.T, newest_first.rename({"rate": "a"}), dated):
        assert_same_fit(jd.fit_many(jd.Vasicek, batch)["a"], fitted(jd.Vasicek))


@pytest.mark.parametrize("names", ["y m d", "T S h", "hours days weeks"])
def test_variables_with_the_names_of_units_are_not_time(names):
    frame = pd.DataFrame({name: 50 + ou_path(39, seed=seed) for seed, name in enumerate(names.split())})
    labels, batch = labelled_series(frame)
    assert list(labels) == names.split() and [series.times for series in batch] == [None] * 3


def test_growth_curves_are_not_time():
    rising = np.cumsum(np.exp(VALUES))
    other = np.r_[rising[:-1], 0.5]
    assert len(transitions([rising, other], 1).starts) == 2
    assert list(labelled_series(pd.DataFrame(np.c_[rising, other]))[0]) == [0, 1]


def test_a_dict_of_series_keeps_their_dates():
    series = pd.Series(VALUES, MONTHS)[::-1]
    assert_moves(jd.read_series({"a": series, "b": series[:5]}, "a"), GAPS / 12)


def test_pure_functions_read_time_as_fit_does():
    series, model = pd.Series(VALUES, 1960 + KEPT)[::-1], jd.Vasicek(1.0, 0.0, 1.0)
    expected = jax.jit(lambda dt: jd.log_likelihood(model, VALUES, dt, jd.Exact()))(0.1 * GAPS)
    for data in (series, series.to_xarray(), pl.DataFrame({"year": series.index, "x": series.to_numpy()})):
        assert_allclose(jax.jit(lambda dt, d=data: jd.log_likelihood(model, d, dt, jd.Exact()))(0.1), expected)
    found = jd.mle(jd.Vasicek(0.2, 0.06, 0.02), RATES[::-1], 1 / 12, jd.Exact()).model
    assert_allclose([found.kappa, found.alpha, found.sigma], ou_mle(RATES.to_numpy(), 1 / 12), rtol=1e-4)


def test_chunks_keep_their_times():
    series = pd.Series(VALUES, MONTHS)
    joined = jd.compress(iter([series[:19][::-1], series[19:]]), 1 / 12)
    assert_allclose(joined._extent, [39, VALUES.min(), VALUES.max(), 1 / 12, 2 / 12])
    with pytest.raises(jd.DataError, match="Chunk 1.*starts at 1988-01-01"):
        jd.compress(iter([series[19:], series[:19]]), 1 / 12)


def test_a_forecast_takes_a_timedelta_in_the_fits_unit():
    path = ou_path(400)
    result = jd.fit(jd.Vasicek, pd.Series(path, pd.Index(0.1 * np.arange(401), name="time_ms")))
    assert_allclose(result.params, ou_mle(path, 0.1), rtol=1e-4, atol=1e-5)
    assert_allclose(jd.forecast(result, 2, dt=datetime.timedelta(microseconds=500)).index, [0.5, 1])
    with pytest.raises(jd.DataError, match="no known unit"):
        jd.forecast(jd.fit(jd.Vasicek, path, time=0.1 * np.arange(401)), dt=datetime.timedelta(days=1))


@pytest.mark.parametrize(
    ("notes", "expected"), [("From a bank.", ["From a bank."]), (None, []), (3, ["3"]), (("a", 1.5), ["a", "1.5"])]
)
def test_notes_of_any_kind(notes, expected):
    series = pd.Series(VALUES)
    series.attrs["notes"] = notes
    assert list(transitions(series, 1).notes[1:]) == expected
