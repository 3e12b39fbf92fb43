"""The result of GMM, and the test of one fit against another."""

import dataclasses

import pandas as pd

from .._errors import InputError
from .._fit.estimate import Estimate, HypothesisTest
from .._fit.summary import Section, Summary, summary_of

_SLACK = 1e-4  # by which two minima of J may be out of order, since neither is exact


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class GMMResult(Estimate):
    """What `gmm.fit` returns. `roots` has every distinct solution found, this one first, with its `j_statistic`."""

    j_statistic: float
    n_moments: int
    weighting: str
    within: tuple[float, float] | None
    roots: pd.DataFrame
    _conditions: str
    _fingerprint: tuple[float, ...]

    @property
    def j_test(self) -> HypothesisTest:
        """Hansen's test of the over-identifying restrictions. With none, its p-value is NaN."""
        return HypothesisTest("J test", self.j_statistic, self.n_moments - int(self._parameters.free.sum()))

    def summary(self) -> Summary:
        """The estimates as text, with any other roots and every warning."""
        test = self.j_test
        facts = {
            "Model": type(self.model).__name__,
            "J statistic": f"{test.statistic:.4f}",
            "Weights": self.weighting,
            "P(J)": f"{test.p_value:.3g} on {test.df} df" if test.df else "exactly identified",
            "Transitions": self.n_transitions,
            "Converged": "yes" if self.converged else "NO",
        }
        sections = [self._table({})]
        if len(self.roots) > 1:
            sections.append(Section(self.roots, "All solutions found", float_format="{:.5g}".format))
        return summary_of("Diffusion fit by GMM", facts, sections, (self._conditions, *self._described), self.warnings)


def difference_test(restricted: GMMResult, full: GMMResult) -> HypothesisTest:
    """Test a fit's `fixed` values by the rise in J over a fit with the same conditions that frees them."""
    if not all(isinstance(r, GMMResult) and r.converged for r in (restricted, full)):
        raise InputError("The difference test takes two converged results of jd.gmm.fit.")
    if len({(r._fingerprint, r._conditions, r.n_moments, r.within, r.weighting) for r in (restricted, full)}) > 1:
        raise InputError(
            "The two fits differ in data, barriers, conditions or weights. Fit both alike, but for `fixed`."
        )
    df, rise = restricted.j_test.df - full.j_test.df, restricted.j_statistic - full.j_statistic
    if df < 1 or rise < -_SLACK:
        raise InputError("The restricted fit comes first, and must have more fixed parameters and a larger J.")
    return HypothesisTest("GMM difference test", max(rise, 0.0), df)
