"""The cells of the papers' tables that reproduce. docs/replication.md explains those that do not."""

import numpy as np
import pytest
from replicate import TABLES

pytestmark = pytest.mark.slow


def table(name):
    cells = TABLES[name]()
    return cells.assign(gap=(cells.computed - cells.printed).abs(), ratio=cells.computed / cells.printed)


def test_ait_sahalia_1999_table_6():
    cells = table("ait_sahalia_1999_table_6").query("not (model == 'CIR' and method.str.startswith('density'))")
    assert (cells.gap / cells.std_error).max() < 0.04
    means = cells.query("cell == 'ln L' and not (model == 'CIR' and method == 'euler')")
    assert means.query("model != 'NonlinearDrift'").gap.max() < 1e-3


def test_bakshi_ju_table_1():
    cells = table("bakshi_ju_table_1")
    assert cells.query("method == 'enhanced' and printed > 3e-9").ratio.between(0.97, 1.03).all()
    assert cells.query("method == 'refined'").ratio.between(0.1, 10).all()


def test_bakshi_ju_table_2():
    kept = table("bakshi_ju_table_2").query("not (method == 'basic' and eta == 4)")
    assert len(kept) == 162
    for _, row in kept.groupby(["model", "method", "eta"]):
        assert row.gap.max() < 0.002 * row.printed.abs().max()


def test_bakshi_ju_ouyang_table_1():
    """Below 1e-9 the printed errors are partly the authors' rounding."""
    cells = table("bakshi_ju_ouyang_table_1").query("printed > 1e-9")
    cells = cells.query("not (panel == 'B' and order in (4, 5) and column <= 2)")
    assert cells.query("order != 'Euler' or panel in ('A', 'B')").ratio.between(0.97, 1.04).all()


def test_bakshi_ju_ouyang_table_2():
    cells = table("bakshi_ju_ouyang_table_2")
    assert (cells.gap / cells.std_error).max() < 0.03
    assert cells.query("cell == 'L'").eval("computed - printed").between(0.3, 0.65).all()
    assert cells.query("cell == 'LR'").gap.max() < 0.04


def test_ait_sahalia_1996_table_3():
    cells = table("ait_sahalia_1996_table_3").query("estimator == 'OLS'").set_index("cell")
    assert (cells.gap[["alpha", "beta", "t(alpha)", "t(beta)"]] < [5e-7, 5e-5, 0.005, 0.01]).all()


def test_ait_sahalia_1996_variance():
    """The text has it rising to 0.14, flat to 0.17, and falling above."""
    curve = TABLES["ait_sahalia_1996_variance"]().computed.to_numpy()
    assert (np.diff(curve[:6]) > 0).all() and curve[6] == pytest.approx(curve[5], rel=0.05)
    assert (np.diff(curve[6:]) < 0).all()


@pytest.mark.parametrize(("number", "noise"), [(5, 0.2), (6, 0.12)])
def test_ait_sahalia_1996_prices(number, noise):
    gaps = table(f"ait_sahalia_1996_table_{number}").groupby(["model", "way"]).gap.max()
    assert gaps["nonparametric", "solver"] < noise
    for model in ("cir", "vasicek"):
        assert gaps[model, "closed form"] < 2e-4 and gaps[model, "solver"] < 1e-3


@pytest.mark.optimised
def test_li_pearson_poteshman_table_1():
    """Both means carry Monte Carlo error, and the printed one is rounded."""
    cells = table("li_pearson_poteshman_table_1")
    rounding = np.where(cells.cell.isin(["alpha3", "beta2"]), 5e-5, 5e-3)
    assert (cells.gap < 3 * np.sqrt(2) * cells.std_error + rounding).all() and (cells.converged == 1000).all()


def test_li_pearson_poteshman_section_4():
    assert (table("li_pearson_poteshman_section_4").gap < [5e-4, 5e-3, 5e-3, 5e-3]).all()


def test_li_pearson_poteshman_tables_2_and_3():
    cells = table("li_pearson_poteshman_tables_2_and_3")
    allowed = np.where(cells.table == "table3", cells.row.map({"20": 0.05, "10": 0.2}).fillna(0.01), 0.01)
    assert (cells.gap / cells.printed_std_error / allowed).max() < 1
    assert cells.query("cell == 'J'").gap.max() < 0.005
