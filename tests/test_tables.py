"""Fits side by side, and results in a notebook."""

import re
from xml.etree import ElementTree

import numpy as np
import pytest
from markdown_it import MarkdownIt
from support import RATES, fitted, ou_mle, ou_path

import jaxdens as jd
from jaxdens._cli.main import main

NAMES = ["<script>alert(1)</script>", "a|b_c_ *d* `e` [f](g) $h$ &amp; \\", "=1+1", "50% {x}^~#--κ"]


def cells(html):
    root = ElementTree.fromstring(f"<root>{html}</root>")
    assert {node.tag for node in root.iter()} <= set("root div table thead tbody tr th td p strong".split())
    return [[cell.text or "" for cell in row] for row in root.iter("tr")]


def test_estimates_stand_above_their_errors():
    path = ou_path(500, alpha=-3.0)
    result = jd.fit(jd.Vasicek, path, 0.1, jd.Exact())
    held = jd.fit(jd.CKLS, RATES, fixed={"rho": 1.5}, covariance="hac")
    table = jd.summary_table({"OU": result, "CKLS": held}, digits=2, stars=True).to_frame()
    kappa, alpha, sigma = ou_mle(path, 0.1)
    error = sigma * np.sqrt(-np.expm1(-0.2 * kappa) / 2 / kappa) / np.sqrt(500) / -np.expm1(-0.1 * kappa)
    assert table["OU"].iloc[2:4].tolist() == [f"{alpha:.2f}***", f"({error:.2f})"]
    assert table.index[:8].tolist() == ["kappa", "", "alpha", "", "sigma", "", "rho", ""]
    assert table.iloc[6:8].to_numpy().tolist() == [["", "1.5"], ["", "(fixed)"]]
    assert table.loc["Errors"].tolist() == ["hessian", "hac, 5 lags"] and "data differ" in table.attrs["notes"][-1]


def test_a_fit_that_did_not_converge_is_marked():
    with pytest.warns(jd.ConvergenceWarning):
        stopped = jd.fit(jd.CKLS(1.0, 0.05, 0.1, 0.5), RATES, max_iterations=1)
    table = jd.summary_table([fitted(jd.CKLS), stopped])
    assert table.to_frame().loc["Converged"].to_dict() == {"CKLS (1)": "yes", "CKLS (2)": "NO"}
    assert "warnings, which the summary gives: CKLS (2)" in repr(table)


def test_small_numbers_keep_their_digits():
    result = jd.fit(jd.Vasicek, ou_path(500) * 1e-12, 0.1)
    table = jd.summary_table([result])
    assert float(table.to_frame().iloc[4, 0]) == pytest.approx(result.params["sigma"], rel=1e-3)
    assert re.search(r"\$\(\d\.\d\d\\times 10\^\{-14\}\)\$", table.to_latex())


def test_names_stay_text():
    table = jd.summary_table(dict.fromkeys(NAMES, fitted(jd.CIR)), stars=True)
    frame = table.to_frame()
    expected = [["", *NAMES], *([name, *row] for name, row in zip(frame.index, frame.to_numpy().tolist()))]
    assert (
        cells(table.to_html())
        == expected
        == cells(MarkdownIt().enable(["table", "strikethrough"]).render(table.to_markdown()))
    )
    assert table.to_latex().splitlines()[2].split(" & ")[2:] == [
        r"a\textbar{}b\_c\_ {*}d{*} \textasciigrave{}e\textasciigrave{} {[}f{]}(g) \$h\$ \&amp; \textbackslash{}",
        "=1+1",
        r"50\% \{x\}\textasciicircum{}\textasciitilde{}\#-{}-$\kappa$ \\",
    ]


def test_results_are_tables_in_a_notebook():
    comparison = jd.compare({NAMES[0]: jd.CIR, NAMES[1]: jd.CKLS}, RATES)
    rows = cells(comparison._repr_html_())
    assert [NAMES[0], "3"] in [row[:2] for row in rows] and NAMES[:2] in [row[:2] for row in rows]
    result = fitted(jd.CKLS)
    assert ["rho", f"{result.params['rho']:.6g}"] in [row[:2] for row in cells(result._repr_html_())]
    assert jd.summary_table(comparison).to_frame().columns.tolist() == NAMES[:2]


def test_the_command_line(capsys):
    words = "compare --example fed-funds --from 1963 --to 1998 --models cir ckls --format latex".split()
    assert (
        main(words) == 0 and capsys.readouterr().out == jd.summary_table([fitted(jd.CIR), fitted(jd.CKLS)]).to_latex()
    )
    assert main([*words, "--json"]) == 2 and main([*words, "--lags", "3"]) == 2


@pytest.mark.parametrize("results", [[], [jd.CIR], "cir"])
def test_only_fits_are_taken(results):
    with pytest.raises(jd.InputError, match="takes results of jd.fit"):
        jd.summary_table(results)
