"""What a result says of how a panel's likelihood was computed."""

from typing import Any

import numpy as np

from .._errors import JaxdensWarning, TruncationWarning
from .._filters.choice import inaccuracy
from .._models.effects import effect_factor, effects_of
from .._models.parameters import Parameters
from .._solver.evaluation import Evaluation
from .._transitions.auto import Auto
from .._transitions.euler import Euler
from .assignment import way_of
from .base import Report
from .filtered import filter_in_words, first_row_note
from .marginal import Marginal
from .truncation import TOTAL_ERROR
from .unit_scores import Solvers


def shrinkage(model: Any, found: Marginal) -> np.ndarray:
    """For each effect, how far the spread of the units' likeliest values falls short of its standard deviation."""
    factor = np.asarray(effect_factor(model))
    with np.errstate(all="ignore"):
        spread = np.std(found.mode @ factor.T, axis=0, ddof=len(found.mode) > 1)
        return np.nan_to_num(1 - spread / np.linalg.norm(factor, axis=1), nan=1)


def panel_report(
    panel: Any, parameters: Parameters, theta: np.ndarray, at: Evaluation, columns: tuple[str, ...]
) -> Report:
    (error, causes), resolution, method = panel.errors(parameters, theta, at), panel.resolution, panel.method
    automatic, model, notes = isinstance(method, Auto), parameters.layout.build(parameters.complete(theta)), []
    warned = TOTAL_ERROR * max(1, panel.count / 1000)  # as the budget grows
    if isinstance(resolution, Solvers):
        way = " or ".join(dict.fromkeys(f"by {way_of(solver)}" for solver in resolution.used))
        remedy = "Check the values for errors, or sample more often." if automatic else method._remedy
        if automatic and resolution.later:
            remedy = (
                "A better solver would take very long with so many effects and rows. Use fewer effects, or a sample."
            )
        texts = [f"The density's own error may move the log-likelihood by {causes.sum():.2g}. {remedy}"]
        texts *= not causes.sum() <= TOTAL_ERROR * max(1, panel.rows / 1000)
    else:
        way, method = filter_in_words(resolution), method if isinstance(method, Euler) else resolution.method
        texts, notes = (
            [inaccuracy(resolution.method, causes) or ""],
            [first_row_note(model, resolution.visibility, columns)],
        )
    if panel.effects:
        rule = f"adaptive quadrature on {panel.nodes} nodes each" if panel.nodes > 1 else "Laplace's method"
        shrunk = zip(effects_of(model).entries, shrinkage(model, at.record))
        notes.append(
            f"Effects are integrated out by {rule}. Shrinkage: {', '.join(f'{n} {s:z.0%}' for n, s in shrunk)}."
        )
        texts += [
            f"The integral over the effects may move the log-likelihood by {error:.2g}. Given a unit's data they are "
            "far from normal, or have several modes. Use fewer effects, or look for units that the model does not suit."
        ] * (not error <= warned)
    problems: list[JaxdensWarning] = [TruncationWarning(text) for text in texts if text]
    return Report(method, float(error + causes.sum()), problems, way * automatic, tuple(notes))
