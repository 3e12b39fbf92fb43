import json
import os

import numpy as np
import pytest
from sources import ROOT
from support import RATES, fitted, ou_path

import jaxdens as jd

FIXTURES = sorted((ROOT / "tests" / "fixtures").glob("*.json"))


@pytest.mark.parametrize("path", FIXTURES, ids=lambda path: path.stem)
def test_released_files_open_whole(path, tmp_path):
    """Each fixture was written by the release that introduced its format, and must never be rewritten."""
    result = jd.load(path)
    assert "=====" in result.summary()
    result.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(path.read_text())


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
        ('{"format": "jaxdens", "version": 2}', "Upgrade"),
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
