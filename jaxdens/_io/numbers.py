"""Numbers as people write them."""

import collections
import re
from collections.abc import Callable, Iterable

import numpy as np

from .._errors import DataError
from .cells import BETWEEN, Cells, number_shapes

MISSING = frozenset(
    "|.|..|...|-|--|---|–|—|:|?|na|n/a|n.a.|n.a|nan|<na>|nd|n.d.|nc|null|none|nil|missing|\\n"
    "|#n/a|#na|#n/a n/a|#value!|#div/0!|#num!|#nv".split("|")
)
_LONGEST = 400  # characters, enough for any float written out in full
# Codes that archives use for no value.
_SENTINELS = (-99.0, -99.9, -99.99, -999.0, -999.9, -999.99, -9999.0, -99999.0, 9999.0, 99999.0)
_NUMBER = re.compile(r"[+-]?(?:\d[\d.,]*|[.,]\d+)(?:e[+-]?\d+)?|[+-]?inf(?:inity)?", re.IGNORECASE)
_PLAIN = re.compile(r"-?\d+\.?\d*")
_SIMPLE = {mark: re.compile(rf"[-+0-9eEna{mark}{BETWEEN}]*") for mark in ".,"}
_VALID = {
    point: re.compile(
        rf"[+-]?(?:(?:[1-9]\d{{0,2}}(?:[{group}]\d{{2,3}})*[{group}]\d{{3}}|\d*)(?:[{point}]\d*)?(?:e[+-]?\d+)?|inf\w*)",
        re.I,
    )
    for point, group in (".,", ",.")
}


def _bare(cell: str) -> str:
    """Without currency and percent signs or spaces between thousands, and with a plain minus."""
    if len(cell) > _LONGEST or _PLAIN.fullmatch(cell):
        return cell
    cell = re.sub(r"[$€£¥%]|(?<=\d)[ '’](?=\d{3}(?!\d))", "", cell).strip().replace("−", "-").replace("–", "-")
    if cell.startswith("(") and cell.endswith(")"):
        return "-" + cell[1:-1].strip()
    return "-" + cell[:-1] if cell.endswith("-") and len(cell) > 1 else cell


def looks_like_number(cell: str) -> bool:
    bare = _bare(cell) if len(cell) <= _LONGEST else ""
    return bool(_NUMBER.fullmatch(bare)) and any(pattern.fullmatch(bare) for pattern in _VALID.values())


def decimal_mark(own: Cells, others: Iterable[str], delimiter: str | None) -> str:
    """The mark that the column shows, or else the rest of the file. "1,234" alone shows neither."""
    votes, kinds = collections.Counter[str](), set()
    for _, block in own.blocks():
        marked = [bare for form in number_shapes(block) if _NUMBER.fullmatch(bare := _bare(form)) and _has_mark(bare)]
        votes += _votes(marked)
        kinds |= {"," in form for form in marked}
    if len(votes) > 1:  # the odd one out will be refused, so count cells and not shapes
        votes = _votes(bare for cell in own if _NUMBER.fullmatch(bare := _bare(cell)))
    if not kinds:
        return "."
    if votes := votes or _votes(_bare(cell) for cell in others if looks_like_number(cell)):
        return max(".,", key=lambda mark: votes[mark])
    if True not in kinds and delimiter != ";":
        return "."
    if False not in kinds and delimiter == ";":
        return ","
    example = next(cell for cell in own if _has_mark(cell) and looks_like_number(cell))
    raise DataError(
        f"{example!r} could have a decimal or a thousands mark. Say which with --decimal . or --decimal , (decimal=)."
    )


def _has_mark(cell: str) -> bool:
    return "," in cell or "." in cell


def _votes(cells: Iterable[str]) -> collections.Counter[str]:
    """For each mark, the cells that the other cannot explain."""
    return collections.Counter(m for cell in cells for m, other in (".,", ",.") if not _VALID[other].fullmatch(cell))


def parse_numbers(cells: Cells, mark: str, missing: frozenset[str]) -> np.ndarray:
    values, marked = np.empty(len(cells)), np.zeros(len(cells), bool)
    for start, block in cells.blocks():
        rows = slice(start, start + len(block))
        if not missing.isdisjoint(BETWEEN.join(block).lower().split(BETWEEN)):
            block = ["nan" if cell.lower() in missing else cell for cell in block]
        try:
            if not _SIMPLE[mark].fullmatch(joined := BETWEEN.join(block)):
                raise ValueError
            values[rows] = list(map(float, joined.replace(mark, ".").split(BETWEEN)))
        except ValueError:
            values[rows] = [_number(cell, mark, cells, i) for i, cell in enumerate(block, start)]
            marked[rows] = ["%" in cell for cell in block]
    if marked.any() and not (shown := marked[~np.isnan(values)]).all():
        odd = int(np.flatnonzero(~np.isnan(values))[np.argmax(shown != (shown.mean() > 0.5))])
        raise DataError(
            f"only some values have a percent sign: see {cells[odd]!r} on {cells.where(odd)}. Use one unit."
        )
    return values


def _number(cell: str, mark: str, cells: Cells, position: int) -> float:
    bare = _bare(cell)
    if cell != "nan" and not (len(bare) <= _LONGEST and _NUMBER.fullmatch(bare) and _VALID[mark].fullmatch(bare)):
        raise DataError(
            f"{cells.where(position)} has {cell[:80]!r}, which is not a number with {mark!r} as its decimal mark. "
            "Correct it, or if it means no value, name it with --missing (missing=)."
        )
    return float(bare.replace("," if mark == "." else ".", "").replace(mark, "."))


def require_no_codes(values: np.ndarray, where: Callable[[int], str]) -> None:
    """Refuse a value such as -999 that lies far from the others."""
    if (suspect := np.isin(values, _SENTINELS)).any():
        ordinary = np.isfinite(values) & ~suspect
        largest = max(values.max(where=ordinary, initial=0), -values.min(where=ordinary, initial=0))
        if ordinary.any() and np.abs(values[suspect]).min() / 3 > largest:
            code = values[first := int(np.argmax(suspect))]
            raise DataError(
                f"{where(first)} has {code:g}, which looks like a code for no value. "
                f"If so, pass --missing={code:g} (missing=)."
            )
