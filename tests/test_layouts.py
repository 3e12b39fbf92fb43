"""Tracks, stacked tables, repeated readings, and ordinary data of uncommon types."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hiding import noisy_ou
from numpy.testing import assert_allclose, assert_array_equal
from pyarrow import parquet
from support import ou_path

import jaxdens as jd
from jaxdens._io.observations import transitions

FRAMES, VALUES = np.delete(np.arange(60), np.s_[3::3]), ou_path(40)
NOISY = jd.with_noise(jd.Vasicek(1.0, 0.0, 1.0), 0.3)


@pytest.mark.parametrize("kept", [False, True], ids=["index", "index and column"])
def test_frames_with_gaps_are_the_time(kept):
    track = pd.DataFrame({"frame": FRAMES, "x": VALUES}).set_index("frame", drop=not kept)
    assert_allclose(transitions(track, 0.04).dt, 0.04 * np.diff(FRAMES))


@pytest.mark.parametrize(
    "columns",
    [
        {"particle": np.repeat([1, 2], 41), "x": np.tile(VALUES, 2)},
        {"subject": np.repeat(["ann", "bo"], 41), "time": np.tile(np.arange(41.0), 2), "x": np.tile(VALUES, 2)},
        {"group": np.tile(["a", "b"], 41), "t": np.repeat(np.arange(41.0), 2), "x": np.c_[VALUES, VALUES + 50].ravel()},
    ],
    ids=["no time", "one after another", "interleaved"],
)
def test_stacked_tracks_are_not_joined(columns, tmp_path):
    pd.DataFrame(columns).to_csv(path := tmp_path / "long.csv", index=False)
    for read in (lambda: jd.read_series(path, "x"), lambda: jd.read_series(pd.DataFrame(columns), "x")):
        with pytest.raises(
            (jd.DataError, jd.JaxdensWarning), match=f"{next(iter(columns))}.* 2 tracks or subjects.*list"
        ):
            read()


def test_repeated_and_lone_readings_under_noise(x64, tmp_path):
    t, y = np.array([0, 0, 0.3, 0.5, 0.5, 0.5, 1.0]), VALUES[1:8]
    series = pd.Series(y, pd.Index(t, name="time"), name="y")
    truth = noisy_ou(t, 1.0, 0.0, 1.0, 0.3).log_likelihood(y)
    assert jd.log_likelihood(NOISY, series) == pytest.approx(truth, abs=1e-7)
    series.to_csv(tmp_path / "y.csv")
    assert_allclose(jd.read_series(tmp_path / "y.csv", repeated=True), y)
    with pytest.raises(jd.DataError, match="'time' repeats"):
        jd.log_likelihood(jd.Vasicek(1.0, 0.0, 1.0), series)
    lone = noisy_ou(t[:1], 1.0, 0.0, 1.0, 0.3).log_likelihood(y[2:3])
    assert jd.log_likelihood(NOISY, [series, series.iloc[2:3]]) == pytest.approx(truth + lone, abs=1e-7)


@pytest.mark.slow
def test_a_fit_with_a_lone_reading_has_a_state_for_each_row(tmp_path):
    y = np.random.default_rng(1).normal(ou_path(200), 0.3)
    result = jd.fit(NOISY, [y, y[5:6], y[:50]], 0.1)
    law = noisy_ou(np.zeros(1), *result.params)
    assert len(states := result.states()) == 252
    assert_allclose(states["smoothed"].iloc[201, :2], np.ravel(law.given(y[5:6])), rtol=1e-6)
    result.save(tmp_path / "fit.json")
    assert_allclose(jd.load(tmp_path / "fit.json").states(), states)
    assert len(jd.plot.states(result).collections) == 3  # a band for each series


@pytest.mark.parametrize("encoding", ["DELTA_BYTE_ARRAY", "DELTA_LENGTH_BYTE_ARRAY"])
def test_parquet_in_delta_encodings(encoding, tmp_path):
    days = pd.date_range("2020-01-01", periods=41)
    table = pa.table({"date": list(days.strftime("%Y-%m-%d")), "x": np.arange(41) ** 2})
    encodings = {"date": encoding, "x": "DELTA_BINARY_PACKED"}
    parquet.write_table(table, tmp_path / "x.parquet", use_dictionary=False, column_encoding=encodings)
    series = jd.read_series(tmp_path / "x.parquet")
    assert list(series.index) == list(days) and list(series) == list(np.arange(41) ** 2)


def test_a_midnight_that_summer_time_skips():
    days = pd.date_range("2017-10-01", periods=41).tz_localize("America/Sao_Paulo", nonexistent="shift_forward")
    assert_allclose(transitions(pd.Series(VALUES, days), None).dt, 1 / 365.25, rtol=0.05)
    assert_allclose(transitions(pd.Series(VALUES, days + pd.DateOffset(hours=12)), None).dt, 1 / 365.25, rtol=0.05)


def test_half_floats_and_wide_integers():
    half = VALUES.astype(np.float16)
    assert_array_equal(
        transitions(pd.DataFrame({"time": np.arange(41, dtype=np.float16), "x": half}), None).values, half
    )
    wide = pl.DataFrame({"time": FRAMES, "x": FRAMES**2}).cast(pl.Int128)
    assert_array_equal((found := transitions(wide, None)).values, FRAMES**2)
    assert_array_equal(found.dt, np.diff(FRAMES))
