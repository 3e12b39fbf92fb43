"""Each solver's estimate of its error against its true error, on seeded random models."""

import numpy as np
import pytest
from error_estimates import STUDIES, errors_of


@pytest.mark.slow
@pytest.mark.parametrize("study", STUDIES)
def test_no_estimate_hides_an_error(study):
    """An error under 1e-3 moves no estimate, and brings no warning however it is judged."""
    for name, (errors, estimates) in errors_of(study, 3).items():
        assert (estimates < 1).any() and not (errors > np.maximum(10 * estimates, 1e-3)).any(), name
