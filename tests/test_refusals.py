"""Requests that could never be served are refused at once, and failures name their cause."""

import numpy as np
import pytest
from support import RATES, fitted, model_from

import jaxdens as jd
from jaxdens._cli.main import main

MODEL = jd.Vasicek(1.0, 0.0, 1.0)


@pytest.mark.parametrize(
    "request_, message",
    [
        (lambda: jd.Expansion(1000), "order can be at most"),
        (lambda: jd.simulate(MODEL, 0.0, 0.1, 10**12, key=0), "steps can be at most"),
        (lambda: jd.simulate(MODEL, 0.0, 0.1, 10**7, key=0, paths=10**7), "GB of memory"),
        (lambda: jd.simulate(MODEL, 0.0, 0.1, 10, key=10**30), "seed"),
        (lambda: jd.forecast(fitted(jd.CKLS), steps=10**11), "steps can be at most"),
        (lambda: jd.bootstrap(fitted(jd.CKLS), 10**12), "replications can be at most"),
        (lambda: jd.GridFilter(10**9), "nodes can be at most"),
    ],
)
def test_absurd_sizes(request_, message):
    with pytest.raises(jd.InputError, match=message):
        request_()


def test_an_absurd_order_on_the_command_line(capsys):
    assert main("fit --example fed-funds --model ckls --order 1000".split()) == 2
    assert "order can be at most" in capsys.readouterr().err


def test_numpy_code_in_a_simulation():
    with pytest.raises(jd.ModelError, match="jax.numpy"):
        jd.simulate(model_from(lambda x: -np.sin(x), lambda x: 1.0), 0.0, 0.1, 10, key=0)


@pytest.mark.slow
def test_gmm_warns_when_it_has_not_converged():
    twins = jd.from_formulas("(a+b)*(alpha-x)", "sigma")
    with pytest.warns(jd.ConvergenceWarning):
        assert not jd.gmm.fit(twins, RATES).converged


@pytest.mark.slow
def test_one_outlier_is_named_and_not_blamed_on_mean_reversion():
    path = np.random.default_rng(0).normal(0, 0.01, 300).cumsum()
    path[150] = 1e4
    with pytest.warns(jd.JaxdensWarning) as seen:
        jd.fit(jd.MertonJump, path, 1 / 252)
    said = " ".join(str(warning.message) for warning in seen)
    assert "150" in said and "reversion" not in said
