"""A fit, and one use of each extra, for an environment that has no test tools."""

import diffrax
import jax

import jaxdens as jd
from jaxdens.numpyro import Path

rates = jd.datasets.fed_funds()["1963":"1998"]
rates.to_frame().to_excel("rates.xlsx", engine="xlsxwriter")
rates.to_frame().to_parquet("rates.parquet")
assert jd.read_series("rates.parquet").tolist() == rates.tolist()
result = jd.fit(jd.CKLS, jd.read_series("rates.xlsx"))
assert result.converged and abs(result.params["rho"] - 1.48) < 0.01, result.summary()  # Aït-Sahalia (1999), table VI
jd.plot.report(result, "report.html")
backtest = jd.backtest(jd.CKLS, rates, start="1990", refit=9999)
later = jd.fit(jd.CKLS, rates[:"1989"]).apply(rates["1989-12":])
assert abs(backtest.table["log_score"].sum() - later.log_likelihood) < 1e-3
assert backtest.diebold_mariano(jd.backtest(jd.Vasicek, rates, start="1990", refit=12)).statistic < 0
assert str(result.forecast(1, uncertainty=True).index[0].date()) == "1999-01-01"
assert "(0.188)" in jd.summary_table([result.with_covariance("hac", 12)]).to_latex()
jd.plot.report(backtest, "backtest.html")

x = rates.to_numpy()
total = jax.jit(lambda: Path(result.model, x[0], 1 / 12, 431).log_prob(x[1:]))()
assert abs(total - result.log_likelihood) < 0.1
drift = diffrax.ODETerm(lambda t, x, _: result.model.drift(x))
assert abs(diffrax.diffeqsolve(drift, diffrax.Euler(), 0, 400, 1, 0.05).ys[0] - result.params["alpha"]) < 1e-4
print("Works with JAX", jax.__version__)
