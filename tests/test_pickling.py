"""Models and results pass between processes."""

import copy
import pickle
import subprocess
import sys

import equinox as eqx
import joblib
import numpy as np
import pandas as pd
import pytest
from support import RATES, Reverting, fitted, ou_mle, ou_path

import jaxdens as jd

FORMULA = jd.from_formulas("kappa*(alpha-x)", "sigma")
MODELS = {
    "own": Reverting(1.0, 0.0, 1.0),
    "formulas": FORMULA(kappa=1.0, alpha=0.0, sigma=1.0),
    "noisy": jd.with_noise(Reverting(1.0, 0.0, 1.0), 0.1),
    "noisy formulas": jd.with_noise(FORMULA(kappa=1.0, alpha=0.0, sigma=1.0), 0.1),
    "state": jd.state_model(jd.StochasticVolatility(0.05, 0.0, 3.0, 0.06, 0.2, -0.2)),
    "futures": jd.SchwartzSmith.at([0.1, 0.5]),
}
COPIES = pytest.mark.parametrize(
    "copied", [copy.deepcopy, lambda a: pickle.loads(pickle.dumps(a))], ids=["copy", "pickle"]
)


@COPIES
@pytest.mark.parametrize("name", MODELS)
def test_models_and_their_classes(name, copied):
    assert eqx.tree_equal(copied(model := MODELS[name]), model) and copied(type(model)) is type(model)


@COPIES
def test_results(copied, tmp_path):
    fitted(jd.CKLS).save(tmp_path / "fit.json")
    for result in (
        fitted(jd.CKLS),
        jd.load(tmp_path / "fit.json"),
        jd.fit(MODELS["noisy formulas"], ou_path(200), 0.1, fixed={"noise": 0.1}),
    ):
        again = copied(result)
        assert again.summary() == result.summary() and eqx.tree_equal(again.model, result.model)
    pd.testing.assert_frame_equal(again.states(), result.states())


def test_another_process_makes_the_classes_again():
    script = "import pickle, sys; print(pickle.load(sys.stdin.buffer))"
    models = [MODELS[name] for name in ("formulas", "noisy formulas", "state")]
    done = subprocess.run([sys.executable, "-c", script], input=pickle.dumps(models), capture_output=True, check=True)
    assert done.stdout.decode().strip() == repr(models)


@pytest.mark.slow
def test_other_results():
    for result in (
        jd.gmm.fit(jd.CKLS, RATES),
        jd.compare([jd.Vasicek, jd.CKLS], RATES),
        jd.fit_many(jd.Vasicek, [RATES] * 2),
        jd.nonparametric.fit(ou_path(1000), 0.1),
        jd.bootstrap(fitted(jd.Vasicek), 4),
        jd.compress(RATES),
    ):
        assert str(pickle.loads(pickle.dumps(result))) == str(copy.deepcopy(result)) == str(result)


@pytest.mark.slow
def test_joblib_sends_a_class_that_cannot_be_imported():
    class Local(jd.Merton):
        kappa: float = jd.param(lower=0)

        def drift(self, x):
            return self.kappa * (self.mu - x)

    paths = [ou_path(300, seed=seed) for seed in range(2)]
    results = joblib.Parallel(2)(joblib.delayed(jd.fit)(family, x, 0.1) for family, x in zip((Local, FORMULA), paths))
    for result, path, level in zip(results, paths, ("mu", "alpha")):
        np.testing.assert_allclose(result.params[["kappa", level, "sigma"]], ou_mle(path, 0.1), rtol=1e-3)
    assert type(results[0].model) is Local
