"""The layout of every summary: text at a prompt, and tables in a notebook."""

import textwrap
from collections.abc import Iterable, Mapping
from html import escape
from typing import Any

import pandas as pd

WIDTH = 88  # characters
PLAIN = "tex2jax_ignore mathjax_ignore"  # the classes under which a notebook leaves dollar signs as they are


class Summary(str):
    """Text that also displays as itself at a prompt, and as tables in a notebook."""

    _html = ""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


class Section:
    """A table in a summary. The options are those that pandas takes for both text and HTML."""

    def __init__(self, table: pd.DataFrame, caption: str = "", text: str | None = None, **options: Any) -> None:
        self.table, self.caption, self._text, self._options = table, caption, text, options

    @property
    def text(self) -> str:
        return f"{self.caption}\n" * bool(self.caption) + (self._text or self.table.to_string(**self._options))

    @property
    def html(self) -> str:
        caption = f"<p><strong>{escape(self.caption)}</strong></p>\n" * bool(self.caption)
        return caption + self.table.to_html(border=0, **self._options)


def summary_of(
    title: str, facts: Mapping[str, Any], sections: list[Section], notes: Iterable[str], problems: Iterable[str]
) -> Summary:
    remarks = [*notes, *(f"Warning: {problem}" for problem in problems)]
    cells = [f"{name}:{value!s:>{41 - len(name)}}" for name, value in facts.items()]
    lines = [title.center(WIDTH).rstrip(), "=" * WIDTH, *("    ".join(pair) for pair in _in_pairs(cells))]
    lines += ["-" * WIDTH, "\n\n".join(section.text for section in sections), "=" * WIDTH]
    for text in remarks:
        lines += textwrap.wrap(text, WIDTH, subsequent_indent="  ", break_on_hyphens=False)
    summary = Summary("\n".join(lines))
    cells = [f"<th>{escape(name)}</th><td>{escape(str(value))}</td>" for name, value in facts.items()]
    rows = "".join(f"<tr>{''.join(pair)}</tr>" for pair in _in_pairs(cells))
    head = f"<p><strong>{escape(title)}</strong></p>\n<table>{rows}</table>"
    summary._html = fragment([head, *(section.html for section in sections)], remarks)
    return summary


def fragment(parts: list[str], remarks: list[str]) -> str:
    """HTML, from parts that are already that, and remarks that are text."""
    return "\n".join([f'<div class="{PLAIN}">', *parts, *(f"<p>{escape(text)}</p>" for text in remarks), "</div>"])


def _in_pairs(cells: list[str]) -> list[list[str]]:
    return [cells[k : k + 2] for k in range(0, len(cells), 2)]
