"""The report's HTML. Every piece of text is escaped, and the page loads nothing."""

import base64
import io
import os
from collections.abc import Iterable, Mapping
from html import escape
from typing import Any

from .._io.writing import write_atomically

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff; max-width: 70rem;
  margin: 2rem auto; padding: 0 1rem }
pre { background: #f5f6f8; padding: 1rem; overflow-x: auto; font-size: 0.9rem }
.warning { background: #fff3e0; border-left: 4px solid #c8501e; padding: 0.6rem 1rem }
.figures { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(26rem, 100%), 1fr)); gap: 1rem }
img { width: 100% }
"""


def write_page(
    path: str | os.PathLike[str],
    title: str,
    summary: str,
    warnings: Iterable[str],
    remarks: Iterable[str],
    figures: Mapping[str, Any],
) -> None:
    images = []
    for name, figure in figures.items():
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png", dpi=150)
        encoded = base64.b64encode(buffer.getvalue()).decode()
        images.append(f'<img alt="Plot: {escape(name)}" src="data:image/png;base64,{encoded}">')
    lines = [
        '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(title)}</title>\n<style>{_STYLE}</style>\n<h1>{escape(title)}</h1>",
        *(f'<p class="warning"><strong>Warning.</strong> {escape(text)}</p>' for text in warnings),
        f"<h2>Estimates</h2>\n<pre>{escape(summary)}</pre>\n<h2>Checks</h2>",
        *(f"<p>{escape(text)}</p>" for text in remarks),
        '<div class="figures">',
        *images,
        "</div>\n</html>\n",
    ]
    write_atomically(path, "\n".join(lines))
