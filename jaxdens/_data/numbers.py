"""Numbers as people write them."""

import re
from collections.abc import Iterable

import numpy as np

from .._errors import DataError

MISSING = frozenset(
    [
        "",
        ".",
        "..",
        "...",
        "-",
        "--",
        "---",
        "–",
        "—",
        ":",
        "?",
        "na",
        "n/a",
        "n.a.",
        "n.a",
        "nan",
        "<na>",
        "nd",
        "n.d.",
    ]
    + ["nc", "null", "none", "nil", "missing", "#n/a", "#na", "#n/a n/a", "#value!", "#div/0!", "#num!", "#nv", "\\n"]
)
_SENTINELS = (-99.0, -99.9, -99.99, -999.0, -999.9, -999.99, -9999.0, -99999.0, 9999.0, 99999.0)
_NUMBER = re.compile(r"[+-]?(?:\d[\d.,]*|[.,]\d+)(?:e[+-]?\d+)?|[+-]?inf(?:inity)?", re.IGNORECASE)
_PLAIN = re.compile(r"-?\d+\.?\d*")
_VALID = {
    point: re.compile(
        rf"[+-]?(?:(?:[1-9]\d{{0,2}}(?:[{group}]\d{{2,3}})*[{group}]\d{{3}}|\d*)(?:[{point}]\d*)?(?:e[+-]?\d+)?|inf\w*)",
        re.I,
    )
    for point, group in (".,", ",.")
}


def _bare(cell: str) -> str:
    """Without currency and percent signs or spaces between thousands, and with a plain minus."""
    if _PLAIN.fullmatch(cell):
        return cell
    cell = re.sub(r"[$€£¥%]|(?<=\d)[ '’](?=\d{3}(?!\d))", "", cell).strip().replace("−", "-").replace("–", "-")
    if cell.startswith("(") and cell.endswith(")"):
        return "-" + cell[1:-1].strip()
    return "-" + cell[:-1] if cell.endswith("-") and len(cell) > 1 else cell


def looks_like_number(cell: str) -> bool:
    bare = _bare(cell)
    return bool(_NUMBER.fullmatch(bare)) and any(pattern.fullmatch(bare) for pattern in _VALID.values())


def decimal_mark(own: Iterable[str], others: Iterable[str], delimiter: str | None) -> str:
    """The mark that the column shows, or else the rest of the file. "1,234" alone shows neither."""
    own = [bare for cell in own if _NUMBER.fullmatch(bare := _bare(cell)) and ("," in bare or "." in bare)]
    for cells in (own, [_bare(cell) for cell in others if looks_like_number(cell)]):
        votes = {mark: sum(not _VALID[other].fullmatch(cell) for cell in cells) for mark, other in (".,", ",.")}
        if any(votes.values()):
            return max(votes, key=lambda mark: votes[mark])
    commas = [cell for cell in own if "," in cell]
    if not own or (not commas and delimiter != ";"):
        return "."
    if len(commas) == len(own) and delimiter == ";":
        return ","
    raise DataError(
        f"{own[0]!r} could have a decimal or a thousands mark. Say which with --decimal . or --decimal , (decimal=)."
    )


def parse_numbers(cells: list[str], lines: list[int], mark: str, missing: frozenset[str]) -> np.ndarray:
    values = np.full(len(cells), np.nan)
    valid, group = _VALID[mark], "," if mark == "." else "."
    for i, cell in enumerate(cells):
        if cell.lower() in missing:
            continue
        bare = _bare(cell)
        if not (_NUMBER.fullmatch(bare) and valid.fullmatch(bare)):
            raise DataError(
                f"line {lines[i]} has {cell!r}, which is not a number with {mark!r} as its decimal mark. Correct it, "
                "or if it means no value, name it with --missing (missing=)."
            )
        values[i] = float(bare.replace(group, "").replace(mark, "."))
    marked = np.array(["%" in cell for cell in cells])[~np.isnan(values)]
    if marked.any() and not marked.all():
        odd = np.flatnonzero(~np.isnan(values))[np.argmax(marked != (marked.mean() > 0.5))]
        raise DataError(f"only some values have a percent sign: see {cells[odd]!r} on line {lines[odd]}. Use one unit.")
    suspect, ordinary = np.isin(values, _SENTINELS), np.abs(values[np.isfinite(values) & ~np.isin(values, _SENTINELS)])
    if suspect.any() and len(ordinary) and np.abs(values[suspect]).min() > 3 * ordinary.max():
        first = int(np.argmax(suspect))
        raise DataError(
            f"line {lines[first]} has {cells[first]}, which looks like a code for no value. "
            f"If so, pass --missing={cells[first]} (missing=)."
        )
    return values
