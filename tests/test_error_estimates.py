"""Each solver's estimate of its error against its true error, on seeded random models."""

import numpy as np
import pytest
from error_estimates import STUDIES, errors_of

pytestmark = pytest.mark.slow


def is_honest(errors, estimates):
    """An error under 1e-3 moves no estimate, and brings no warning however it is judged."""
    return (estimates < 1).any() and not (errors > np.maximum(10 * estimates, 1e-3)).any()


@pytest.mark.parametrize("study", STUDIES)
def test_no_estimate_hides_an_error(study):
    assert [name for name, found in errors_of(study, 3).items() if not is_honest(*found)] == []
