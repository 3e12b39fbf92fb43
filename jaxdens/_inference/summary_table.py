"""Several fits side by side, for a paper."""

import collections
import dataclasses
import math
import re
from collections.abc import Iterable, Mapping
from html import escape
from typing import Any, NamedTuple

import pandas as pd

from .._errors import InputError, require_count
from .._fit.estimate import Estimate
from .._fit.summary import fragment

_STARS = (0.1, 0.05, 0.01)
_LATEX = {char: f"\\{char}" for char in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # or after a row's end it would be read as a length
    "]": "{]}",
    "*": "{*}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
}
_GREEK = """alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi chi
    psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"""
_LATEX |= {char: f"$\\{name}$" for char, name in zip("αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ", _GREEK.split())}
_NUMBER = re.compile(r"(\(?-?[\d.]+)(?:e([-+]\d+))?(\)?)(\**)")


class _Entry(NamedTuple):
    name: str
    cells: list[str]


@dataclasses.dataclass(frozen=True, repr=False)
class SummaryTable:
    """What `summary_table` returns. It prints as text, and shows as a table in a notebook. `notes` go beneath it."""

    notes: tuple[str, ...]
    _columns: tuple[str, ...]
    _estimates: tuple[_Entry, ...]
    _facts: tuple[_Entry, ...]

    def to_frame(self) -> pd.DataFrame:
        """The cells as text. A row of errors has an empty label, and `attrs["notes"]` has the notes."""
        names, cells = zip(*self._estimates, *self._facts)
        table = pd.DataFrame(list(cells), list(names), list(self._columns))
        table.attrs["notes"] = list(self.notes)
        return table

    def to_latex(self) -> str:
        """A tabular, with the rules of the booktabs package."""
        text = lambda name: re.sub(r"-(?=-)", "-{}", _one_line(name).translate(str.maketrans(_LATEX)))
        line = lambda name, cells: " & ".join([text(name), *cells]) + r" \\"
        rows = lambda rows: [line(name, (_in_math(cell) or text(cell) for cell in cells)) for name, cells in rows]
        lines = [rf"\begin{{tabular}}{{l{'c' * len(self._columns)}}}", r"\toprule", line("", map(text, self._columns))]
        lines += [r"\midrule", *rows(self._estimates), r"\midrule", *rows(self._facts), r"\bottomrule"]
        lines += [
            rf"\multicolumn{{{len(self._columns) + 1}}}{{l}}{{\footnotesize {text(note)}}} \\" for note in self.notes
        ]
        return "\n".join([*lines, r"\end{tabular}"]) + "\n"

    def to_markdown(self) -> str:
        """A pipe table, as GitHub and Pandoc read it."""
        text = lambda name: re.sub(r"([\\`*_{}\[\]<>|&$~#!@^]|(?<=www)\.|:(?=\S))", r"\\\1", _one_line(name))
        rows = [["", *self._columns], *([name, *cells] for name, cells in (*self._estimates, *self._facts))]
        head, *body = (f"| {' | '.join(map(text, row))} |" for row in rows)
        return (
            "\n".join([head, "|:--" + "|--:" * len(self._columns) + "|", *body, "", text(" ".join(self.notes))]) + "\n"
        )

    def to_html(self) -> str:
        """A fragment for a page."""
        line = lambda name, cells, tag="td": (
            f"<tr><th>{escape(name)}</th>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"
        )
        bodies = [
            "\n".join(["<tbody>", *(line(*row) for row in rows), "</tbody>"]) for rows in (self._estimates, self._facts)
        ]
        return fragment(
            ["<table>", f"<thead>{line('', self._columns, 'th')}</thead>", *bodies, "</table>"], list(self.notes)
        )

    def __repr__(self) -> str:
        return "\n".join([self.to_frame().to_string(), *self.notes])

    def _repr_html_(self) -> str:
        return self.to_html()


def _one_line(name: str) -> str:
    return " ".join(name.splitlines())


def _in_math(cell: str) -> str | None:
    if not (parts := _NUMBER.fullmatch(cell)):
        return None
    power = rf"\times 10^{{{int(parts[2])}}}" if parts[2] else ""
    return f"${parts[1]}{power}{parts[3]}" + f"{'{}' * bool(power)}^{{{parts[4]}}}" * bool(parts[4]) + "$"


def summary_table(results: Any, *, digits: int = 3, stars: bool = False) -> SummaryTable:
    """The estimates of several fits side by side, each above its standard error in brackets.

    `results` is a list of fits, a dict of them by name, or what `compare` or `compare_methods` returns. Each keeps its
    own kind of errors. An error has so many significant `digits`, and its estimate as many decimals. `stars` marks the
    estimates that differ from zero at 10%, 5% and 1%.
    """
    require_count("digits", digits, 1, 15)
    fits = _named(getattr(results, "fits", results))
    estimates = []
    for name in dict.fromkeys(name for _, fit in fits for name in fit.params.index):
        values, errors = zip(*(_cells(fit, name, digits, stars) for _, fit in fits))
        estimates += [_Entry(name, list(values)), _Entry("", list(errors))]
    shown = lambda name, form: [f"{a:{form}}" if (a := getattr(fit, name, math.nan)) == a else "" for _, fit in fits]
    figures = {"Log-likelihood": "log_likelihood", "AIC": "aic", "BIC": "bic", "J statistic": "j_statistic"}
    facts = {title: shown(name, ".2f") for title, name in figures.items()} | {
        "Transitions": shown("n_transitions", "d")
    }
    facts["Errors"] = [getattr(fit, "_kind_of_errors", "GMM") for _, fit in fits]
    notes = ["Standard errors are in brackets."] + ["* p < 0.1, ** p < 0.05, *** p < 0.01."] * stars
    if not all(fit.converged for _, fit in fits):
        facts["Converged"] = ["yes" if fit.converged else "NO" for _, fit in fits]
    if warned := [name for name, fit in fits if fit.warnings]:
        notes.append(f"With warnings, which the summary gives: {', '.join(warned)}.")
    if len({fit._fingerprint for _, fit in fits}) > 1:
        notes.append("The data differ, so the likelihoods do not compare.")
    rows = tuple(_Entry(*row) for row in facts.items() if any(row[1]))
    return SummaryTable(tuple(notes), tuple(name for name, _ in fits), tuple(estimates), rows)


def _named(results: Any) -> list[tuple[str, Any]]:
    many = isinstance(results, Iterable) and not isinstance(results, str)
    fits = list(results.values() if isinstance(results, Mapping) else results if many else [results])
    if not fits or not all(isinstance(fit, Estimate) for fit in fits):
        raise InputError("summary_table takes results of jd.fit or jd.gmm.fit: a list of them, or a dict by name.")
    if isinstance(results, Mapping):
        return list(zip(map(str, results), fits))
    counts = collections.Counter(names := [type(fit.model).__name__ for fit in fits])
    return [(name + f" ({k + 1})" * (counts[name] > 1), fit) for k, (name, fit) in enumerate(zip(names, fits))]


def _cells(fit: Estimate, name: str, digits: int, stars: bool) -> tuple[str, str]:
    if name not in fit.params.index:
        return "", ""
    value, error = fit.params[name], fit.std_errors[name]
    if not 0 < error < math.inf:
        return f"{value:.{digits + 1}g}", f"({fit._state_of(name) or 'none'})"
    marks = "*" * stars * sum(math.erfc(abs(value) / error / math.sqrt(2)) < level for level in _STARS)
    decimals = digits - 1 - int(f"{error:.{digits - 1}e}".partition("e")[2])
    if decimals <= 8 and max(abs(value), error) < 1e7:
        return f"{value:.{max(decimals, 0)}f}{marks}", f"({error:.{max(decimals, 0)}f})"
    places = decimals + int(f"{value:e}".partition("e")[2])
    return f"{value:.{min(max(places, 0), 15)}e}{marks}", f"({error:.{digits - 1}e})"
