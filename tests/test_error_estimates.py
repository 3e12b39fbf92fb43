"""Each solver's estimate of its error against its true error, on seeded random models."""

import functools

import numpy as np
import pytest
from error_estimates import STUDIES, errors_of

pytestmark = pytest.mark.slow
measured = functools.cache(lambda study: errors_of(study, 3))
CHOICE = "two states: `Auto()`"


def is_honest(errors, estimates):
    """An error under 1e-3 moves no estimate, and brings no warning however it is judged."""
    return (estimates < 1).any() and not (errors > np.maximum(10 * estimates, 1e-3)).any()


@pytest.mark.parametrize("study", STUDIES)
def test_no_estimate_hides_an_error(study):
    assert [name for name, found in measured(study).items() if name != CHOICE and not is_honest(*found)] == []


@pytest.mark.xfail(
    strict=True, reason="over a long step the solver of degree 4 can be 20 times too sure, and is chosen"
)
def test_the_choice_among_vector_solvers_hides_no_error():
    assert is_honest(*measured("vector")[CHOICE])
