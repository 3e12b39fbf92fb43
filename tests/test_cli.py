import json
import os
import shlex
import subprocess
import sys

import numpy as np
import pytest
from support import RATES, fitted, ou_mle, ou_path

import jaxdens as jd
from jaxdens._cli.main import main

EXAMPLE = "--example fed-funds --from 1963 --to 1998"


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (RATES * 100).round(2).to_csv("rates.csv")

    def call(line, status=0):
        try:
            code = main(shlex.split(line))
        except SystemExit as stop:
            code = stop.code
        output = capsys.readouterr()
        assert code == status, output.err
        return output.err if status == 2 else json.loads(output.out) if "--json" in line else output.out

    return call


@pytest.mark.parametrize(
    "line",
    [
        f"{EXAMPLE} --model ckls",
        "rates.csv --scale 0.01 --model CKLS --dt 1/12",
        f"{EXAMPLE} --drift '-kappa*(x-alpha)' --diffusion sigma*x^rho --domain positive",
    ],
)
def test_fit(run, line):
    record, expected = run(f"fit {line} --json"), fitted(jd.CKLS)
    assert record["converged"] and record["n_transitions"] == 431
    assert record["log_likelihood"] == pytest.approx(expected.log_likelihood, abs=1e-6)
    assert record["params"] == pytest.approx(expected.params.to_dict(), rel=1e-3)
    assert record["std_errors"] == pytest.approx(expected.std_errors.to_dict(), rel=1e-3)


def test_options_reach_the_fit(run):
    record = run("fit rates.csv --scale 0.01 --square --log --model merton --method euler --fix mu=0 --json")
    assert record["params"]["sigma"] == pytest.approx(np.sqrt(12 * np.mean(np.diff(2 * np.log(RATES)) ** 2)), rel=1e-5)
    assert record["std_errors"]["mu"] is None and "squared, in logarithms" in record["notes"][-1]
    assert "order=2" in run(f"fit {EXAMPLE} --model ckls --order auto")
    assert run(f"fit {EXAMPLE} --model ckls --gmm --json")["j_statistic"] < 1e-6
    assert run(f"compare {EXAMPLE} --models cir,ckls --json")["tests"][0]["df"] == 1
    assert "Converged:                              NO" in run("fit rates.csv --drift 0 --diffusion a*b", status=1)


def test_time_on_the_command_line(run):
    path = ou_path(300)
    np.savetxt("trace.csv", np.c_[path, 5000 + 2 * np.arange(301)][::-1], delimiter=",", header="v,k", comments="")
    assert "--time" in run("fit trace.csv --model vasicek", status=2)
    record = run("fit trace.csv --model vasicek --time k --time-unit ms --to 5400 --json")
    assert list(record["params"].values()) == pytest.approx(ou_mle(path[:201], 2), rel=1e-3)
    assert "Parameters are per millisecond." in record["notes"][0] and "5000 to 5400" in record["notes"][-2]
    assert "dt is needed" in run("fit rates.csv --model vasicek --time none", status=2)
    RATES.tz_localize("Asia/Tokyo").to_frame().to_parquet("zoned.parquet")
    rising = run("fit zoned.parquet --model vasicek --from 1970 --to 1979 --json", 1)  # its lag-one slope is 1.005
    assert rising["n_transitions"] == 119 and not rising["converged"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit absent.csv --model cir", "cannot be read"),
        ("fit rates.csv --model ckl", "Did you mean ckls"),
        ("fit rates.csv", "--model"),
        ("fit rates.csv --model cir --dt 1/0", "not a number"),
        ("fit rates.csv --model cir --from 2050", "No observations"),
        ("fit rates.csv --model cir --from soon", "not a date"),
        ("fit rates.csv --model cir --method euler --order 2", "does not apply"),
        ("fit rates.csv --model ckls --method exact", "No exact density"),
        ("fit rates.csv --model cir --save rates.csv", "overwrite"),
        ("fit rates.csv --model cir --save nowhere/fit.json", "Cannot write"),
        ("fit rates.csv --model cir --within 20 1", "wrong order"),
        ("fit rates.csv --model cir --gmm --within 5 none", "not strictly between"),
        ("fit rates.csv --drift x.real --diffusion 1", "not allowed"),
        ("fit rates.csv --drift \"open('f','w')\" --diffusion 1", "not allowed"),
        ("fit rates.csv --drift '2x' --diffusion 1", "not arithmetic"),
        ("fit rates.csv --drift a --diffusion -1", "σ is positive"),
        ("simulate --model cir --param kappa=1 --x0 1 --dt 1 --steps 2", "--param alpha="),
        ("price --model merton --param mu=0 --param sigma=1 --rate 0.05 --maturity -1", "not negative"),
        ("nonparametric rates.csv --bandwidth wide", "silverman"),
    ],
)
def test_errors(run, line, message):
    assert message in run(line, status=2)


def test_help_and_models(run):
    assert all("Example:" in run(f"{name} --help") for name in ("fit", "compare", "simulate", "price", "nonparametric"))
    assert "kappa, alpha, sigma, rho" in run("models")


def test_simulate_fit_and_price(run):
    values = "--param kappa=1 --param alpha=0.05 --param sigma=0.02"
    run(f"simulate --model vasicek {values} --x0 0.05 --dt 1/12 --steps 900 --output p.csv")
    values = run("fit p.csv --dt 1/12 --model vasicek --save fit.json --json")["params"]
    assert values["sigma"] == pytest.approx(0.02, rel=0.1)
    (row,) = run("price --load fit.json --rate 0.04 --maturity 5 --json")
    exact = jd.load("fit.json").delta(lambda m: jd.pricing.vasicek_bond(m, 0.04, 5.0)).iloc[0]
    assert [row["price"], row["std_error"]] == pytest.approx(exact[:2].tolist(), rel=1e-6)


@pytest.mark.slow
def test_reports_are_self_contained_and_keep_text_as_text(run, tmp_path):
    (RATES * 100).rename("<script>$x$").to_csv("odd.csv")
    np.savetxt("path.txt", ou_path(3000, alpha=5))
    for line, images in (
        ("fit odd.csv --model ckls", 7),
        ("nonparametric path.txt --dt 0.1", 7),
        ("fit odd.csv --model cir --within 1 25", 7),
    ):
        run(f"{line} --report page.html")
        page = (tmp_path / "page.html").read_text()
        assert page.count('src="data:image/png') == page.count("src=") == images and "<script" not in page
        assert ("&lt;script&gt;$x$" in page) == ("odd" in line)


@pytest.mark.slow
def test_the_cache_never_breaks_a_run(tmp_path):
    def fit(folder, *flags):
        env = os.environ | {"XDG_CACHE_HOME": str(folder), "JAXDENS_NO_CACHE": ""}
        del env["JAX_COMPILATION_CACHE_DIR"]
        command = [sys.executable, "-m", "jaxdens", "fit", *EXAMPLE.split(), "--model", "cir", *flags]
        done = subprocess.run(command, env=env, capture_output=True, text=True, check=True)
        assert done.stderr == ""
        return done.stdout

    expected = fit(tmp_path, "--no-cache")
    assert not list(tmp_path.iterdir())
    assert fit(tmp_path) == fit(tmp_path) == expected
    entries = list((tmp_path / "jaxdens").iterdir())
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:40])
    assert fit(tmp_path) == fit(entries[0]) == expected  # damaged, then a place that cannot be written
