import copy
import dataclasses
import datetime
import decimal
import enum
import json
import os
import random
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from dateutil import tz
from hypothesis import given, settings
from hypothesis import strategies as st
from sources import ROOT
from support import RATES, fitted, ou_path

import jaxdens as jd
from jaxdens._io.observations import transitions
from jaxdens._models.parameters import parameters_of

FIXTURES = sorted((ROOT / "tests" / "fixtures").glob("*.json"))


def assert_holds(new, old):
    """All that was saved is saved again, beside whatever a later version adds."""
    if isinstance(old, dict):
        if old["type"] == "dict":
            new, old = dict(new["items"]), dict(old["items"])
        for key, part in old.items():
            assert_holds(new[key], part)
    elif isinstance(old, list):
        new = new["values"] if isinstance(new, dict) else new  # numeric labels are now an array
        for pair in zip(new, old, strict=True):
            assert_holds(*pair)
    else:
        assert new == old


@pytest.mark.parametrize("path", FIXTURES, ids=lambda path: path.stem)
def test_released_files_open_whole(path, tmp_path):
    """Each fixture was written by the release that introduced its format, and must never be rewritten."""
    result = jd.load(path)
    assert "=====" in result.summary()
    result.save(tmp_path / "again.json")
    assert_holds(json.loads((tmp_path / "again.json").read_text())["result"], json.loads(path.read_text())["result"])


def test_a_released_fit_still_works():
    result = jd.load(ROOT / "tests" / "fixtures" / "v1_fit.json")
    assert result.params.to_numpy() == pytest.approx(jd.fit(jd.CKLS, RATES[:120]).params.to_numpy(), rel=1e-3)
    assert result.model.drift(0.0) == result.params["kappa"] * result.params["alpha"]
    assert jd.profile_interval(result, "rho")[0] < result.params["rho"]


def test_round_trip(tmp_path):
    for result in (
        fitted(jd.CKLS),
        jd.fit(jd.Vasicek, ou_path(3000), 0.1),
        jd.fit(jd.CIR, RATES.tz_localize("Europe/Paris")),
    ):
        result.save(tmp_path / "fit.json")
        loaded = jd.load(tmp_path / "fit.json")
        assert loaded.summary() == result.summary() and loaded.covariance.equals(result.covariance)
        assert np.array_equal(loaded._data.values, result._data.values) and loaded._data.index.equals(
            result._data.index
        )


def test_a_users_class_is_checked_and_never_imported(tmp_path):
    class Mine(jd.Vasicek):
        def drift(self, x):
            return self.kappa * (self.alpha - x)

    result = jd.fit(Mine, RATES)
    result.save(path := tmp_path / "fit.json")
    assert type(jd.load(path).model) is Mine
    with pytest.raises(jd.ModelError, match="differ"):
        path.write_text(path.read_text().replace('"Mine"', '"Elsewhere"'))
        jd.load(path, model=jd.CIR)
    assert jd.load(path).params.equals(result.params) and type(jd.load(path, model=Mine).model) is Mine
    with pytest.raises(jd.ModelError, match="model=Elsewhere"):
        jd.load(path).model.drift(0.1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"format": "jaxdens", "version": 4}', "Upgrade"),
        ('{"format": "jaxd', "cut short"),
        ('{"format": "jaxdens", "version": 1, "result": {"type": "system"}}', "damaged"),
    ],
)
def test_files_that_cannot_be_loaded(text, message, tmp_path):
    (tmp_path / "fit.json").write_text(text)
    with pytest.raises(jd.DataError, match=message):
        jd.load(tmp_path / "fit.json")


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "fit.json").write_text("old")
    result = fitted(jd.CKLS)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(jd.InputError, match="No space"):
        result.save(path)
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


class Side(enum.Enum):
    ABOVE = 1
    BELOW = -1


class Band(eqx.Module):
    width: float = eqx.field(static=True, default=5.0)


class Pegged(jd.Diffusion):
    """Its settings leave μ and σ alone near zero, where a signature would look first."""

    kappa: float
    weights: jax.Array = jd.param(shape=2)
    peg: float = eqx.field(static=True, default=100.0)
    power: int = 1
    knots: tuple = eqx.field(static=True, default=(1.0, "a"))
    side: Side = eqx.field(static=True, default=Side.ABOVE)
    band: Band = Band()
    link: object = eqx.field(static=True, default=jnp.tanh)

    def drift(self, x):
        return jnp.where(x > 50, self.kappa * self.link(self.peg - x) * self.side.value, 0)

    def diffusion(self, x):
        return 1 + self.weights @ self.weights + jnp.where(x > 50, self.band.width**self.power, 0)


ZONES = [
    None,
    "UTC",
    "Asia/Kolkata",
    tz.gettz("Europe/London"),
    tz.tzutc(),
    tz.tzlocal(),
    tz.tzoffset("EST", -18000),
    tz.tzoffset(None, 19800),
    datetime.timezone(datetime.timedelta(hours=9), "JST"),
    datetime.timezone(datetime.timedelta(hours=2), "CET"),
    datetime.timezone(datetime.timedelta(hours=-3.5)),
]
DAYS = pd.date_range("2021-03-01", periods=60, name="day")
indexes = st.one_of(
    st.builds(
        lambda zone, unit: DAYS.tz_localize(zone).as_unit(unit), st.sampled_from(ZONES), st.sampled_from(["s", "ns"])
    ),
    st.sampled_from(
        [pd.RangeIndex(60), DAYS - DAYS[0], pd.Index(np.arange(60) / 8, name="time_ms"), DAYS.to_period("D")]
    ),
)
series = st.builds(lambda index: pd.Series(100 + ou_path(59), index), indexes)
numbers = st.floats(0.1, 200)
models = st.one_of(
    st.builds(jd.CKLS, numbers, numbers, numbers, numbers),
    st.builds(jd.from_formulas("a*(b-x)", "1"), numbers, numbers),
    st.builds(
        Pegged,
        numbers,
        st.lists(numbers, min_size=2, max_size=2),
        numbers,
        st.integers(0, 3),
        st.tuples(st.text(max_size=3), st.none() | st.booleans()),
        st.sampled_from(Side),
        st.builds(Band, numbers),
    ),
)
plain_labels = st.one_of(
    st.text(max_size=4),
    st.integers(),
    st.floats(allow_nan=False),
    st.dates(),
    st.sampled_from([DAYS[0], DAYS[1].tz_localize("Asia/Tokyo"), pd.Period("2020Q1"), DAYS[1] - DAYS[0]]),
    st.sampled_from([pd.Interval(0, 1), decimal.Decimal("0.25"), b"id", datetime.time(9, 30)]),
)
labels = st.one_of(
    *(
        st.lists(kind, min_size=2, max_size=2, unique=True)
        for kind in (plain_labels, st.tuples(plain_labels, plain_labels))
    )
)


def same_labels(new, old):
    return list(new) == list(old) and list(map(type, new)) == list(map(type, old)) and new.names == old.names


def assert_same_result(new, old):
    assert new.summary() == old.summary() and eqx.tree_equal(new.model, old.model)
    assert new.covariance.equals(old.covariance) and same_labels(new._data.index, old._data.index)
    assert new._data.index.equals(old._data.index) and new._data.unit == old._data.unit
    assert np.array_equal(new._data.values, old._data.values) and np.array_equal(new._data.dt, old._data.dt)


def result_with(model, data):
    """A real result with another model and data in it, which costs no fit."""
    parameters, base, data = parameters_of(model), fitted(jd.CKLS), transitions(data, 0.1)
    matrix = np.eye(len(parameters.names))
    parts = dict(_parameters=parameters, _covariance=matrix, _covariances=dict.fromkeys(base._covariances, matrix))
    return dataclasses.replace(base, _data=data, n_transitions=len(data), notes=data.notes, _choice="", **parts)


@settings(max_examples=60)
@given(
    models, series | st.lists(series, min_size=2, max_size=2), labels, st.sampled_from(["one", "batch", "comparison"])
)
def test_any_result_comes_back_as_it_was(tmp_path_factory, model, data, keys, kind):
    path, one = tmp_path_factory.mktemp("saved") / "result.json", result_with(model, data)
    if kind == "batch":
        result = jd.BatchResult(pd.Index(keys), one._parameters.names, (one, "It was refused."))
    else:
        result = one if kind == "one" else jd.Comparison(dict.fromkeys(keys, one), ())
    result.save(path)
    loaded = jd.load(path)
    assert loaded.summary() == result.summary()
    if kind == "batch":
        assert same_labels(loaded.params.index, result.params.index)
    assert_same_result(
        loaded if kind == "one" else loaded._outcomes[0] if kind == "batch" else loaded.fits[keys[0]], one
    )


def test_tuple_labels_find_their_series(tmp_path):
    frame = pd.concat({("US", 1): RATES, ("US", 2): 2 * RATES}, axis=1, names=["place", "tenor"])
    jd.fit_many(jd.Vasicek, frame).save(tmp_path / "many.json")
    loaded = jd.load(tmp_path / "many.json")
    assert same_labels(loaded.params.index, frame.columns)
    assert loaded["US", 2].params["alpha"] == pytest.approx(2 * fitted(jd.Vasicek).params["alpha"], rel=1e-4)


def test_code_in_a_model_is_never_replaced_by_a_default(tmp_path):
    model = Pegged(1.0, [1, 2], 120.0, link=jnp.sin)
    result_with(model, 100 + ou_path(59)).save(path := tmp_path / "fit.json")
    with pytest.raises(jd.ModelError, match="instance"):
        jd.load(path, model=Pegged)
    with pytest.raises(jd.ModelError, match="differ"):
        jd.load(path, model=Pegged(1.0, [1, 2], 120.0))
    assert jd.load(path, model=Pegged(0.0, [0, 0], link=jnp.sin)).model.peg == 120


OLD = ROOT / "tests" / "fixtures" / "v1_awkward"


@pytest.mark.parametrize(("name", "zone"), [("dateutil", "Europe/London"), ("offset", "Etc/GMT+5")])
def test_version_1_opens_with_any_zone(name, zone):
    index, expected = jd.load(OLD / f"{name}.json")._data.index, RATES.index[:40].tz_localize(zone)
    assert list(index) == list(expected) and list(index.hour) == [0] * 40


def test_version_1_says_what_it_did_not_keep():
    with pytest.warns(jd.JaxdensWarning, match="'JST'.*UTC"):
        assert list(jd.load(OLD / "named.json")._data.index) == list(RATES.index[:40].tz_localize("Asia/Tokyo"))
    with pytest.warns(jd.JaxdensWarning, match="did not keep Pegged's peg"):
        jd.load(OLD / "pegged.json")
    assert jd.load(OLD / "pegged.json", model=Pegged(0.0, [0, 0], 120.0)).model.peg == 120
    assert jd.load(OLD / "tuples.json")["US", 1].n_transitions == 39


def places(node):
    for key, part in node.items() if isinstance(node, dict) else enumerate(node[:4]) if isinstance(node, list) else ():
        yield node, key
        yield from places(part)


@pytest.mark.parametrize("path", FIXTURES, ids=lambda path: path.stem)
def test_an_edited_file_is_refused_or_still_works(path, tmp_path):
    original, rng, refused = json.loads(path.read_text()), random.Random(0), 0
    for _ in range(int(os.environ.get("JAXDENS_EDITS", 25))):
        node, key = rng.choice(list(places(document := copy.deepcopy(original))))
        if (value := rng.choice([None, "x", -1, 10**30, 0.5, [], {}, True, [[1]], ...])) is ...:
            del node[key]
        else:
            node[key] = value
        (tmp_path / "edited.json").write_text(json.dumps(document))
        try:
            with warnings.catch_warnings(action="ignore"):
                result = jd.load(tmp_path / "edited.json")
        except jd.DataError as error:
            refused += "edited.json" in str(error)
        else:
            with warnings.catch_warnings(action="ignore"):
                assert "=====" in result.summary()
    assert refused > 10
