"""What a column's heading says about time."""

import re
import unicodedata
from typing import Any, NamedTuple

from .arguments import DAYS_IN_YEAR

OWN, COUNTED = "the times' own unit", "steps"
_YEAR = 86_400 * DAYS_IN_YEAR
_DURATIONS = {
    "femtoseconds": (1e-15, "fs"),
    "picoseconds": (1e-12, "ps"),
    "nanoseconds": (1e-9, "ns nsec nanos"),
    "microseconds": (1e-6, "us usec micros"),
    "milliseconds": (1e-3, "ms msec millis"),
    "seconds": (1, "s sec secs sekunden secondes segundos"),
    "minutes": (60, "min mins minuten minutos"),
    "hours": (3600, "h hr hrs stunden heures horas"),
    "days": (86_400, "d julian jd mjd bjd hjd doy tag tage jour jours dia dias"),
    "weeks": (7 * 86_400, "wk woche semaine semana"),
    "months": (_YEAR / 12, "mo mon monat mois mes"),
    "quarters": (_YEAR / 4, "qtr quartal trimestre"),
    "years": (_YEAR, "y yr yrs yyyy jahr annee ano anno jaar"),
    "kiloyears": (1e3 * _YEAR, "ka kyr"),
    "megayears": (1e6 * _YEAR, "myr"),
}
SECONDS = {unit: float(seconds) for unit, (seconds, _) in _DURATIONS.items()}
UNITS = {word: unit for unit, (_, short) in _DURATIONS.items() for word in (unit, unit[:-1], *short.split())}

_DATE = set("date dates datum fecha datetime datadate yyyymmdd yyyymm".split())
_EPOCH = set("unix epoch timestamp stamp posix unixtime".split())
_TIME = set("time times zeit temps tiempo tempo tijd elapsed".split()) | _EPOCH
_COUNT = set("step timestep frame tick period iteration generation".split())
_ROW = set("idx id row rows n no nr num number line record".split())
_UNNAMED = set("index level unnamed dim rownames obs observation".split())  # what libraries call a bare index
_BACKWARDS = set("bp ago before remaining left".split())
_FILLERS = (
    set("in of since start utc gmt local decimal fiscal calendar observation sample t age to".split()) | _BACKWARDS
)


class Heading(NamedTuple):
    # "date" and "time" are beyond doubt. A "hint" such as `t` or `reaction_time` needs values that agree.
    kind: str = "none"  # or "count", "row" or "other"
    unit: str = ""
    epoch: bool = False
    elapsed: bool = False
    backwards: bool = False


def words_of(name: Any) -> list[str]:
    text = re.sub("[µμ]", "u", "" if name is None else str(name)[:200])
    text = re.sub(r"[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text))
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text).lower())


def read_heading(name: Any) -> Heading:
    words = words_of(name)
    if set(words) <= _UNNAMED:
        return Heading()
    said = set(words)
    timely = bool(said & (_TIME | {"t", "ts"}))
    unit = next((UNITS[word] for word in words if word in UNITS), "")
    if str(name)[0].isdigit() or (not timely and len(words) == 1 and words[0] in ("y", "d", "h", "m")):
        unit = ""  # a maturity such as "10 Yr", or a variable
    backwards = bool(said & _BACKWARDS) or {"to", "maturity"} <= said or {"to", "expiry"} <= said
    backwards |= "age" in said and unit in ("kiloyears", "megayears")
    plain = said <= _TIME | _FILLERS | _COUNT | set(UNITS)
    if said & _DATE or words[0].startswith("date") or re.search("(?<!up)(?<!candi)date$", words[-1]):
        kind = "date"
    elif plain and (said & _TIME or (unit == "years" and len(words[0]) > 1)):
        kind = "time"
    elif timely or unit or words[0].startswith("time") or words[-1].endswith("time"):
        kind = "hint"
    else:
        kind = "count" if said & _COUNT else "row" if said <= _ROW else "other"
    epoch = bool(said & _EPOCH) or words == ["ts"]
    return Heading(kind, unit, epoch, "elapsed" in said or ("since" in said and not epoch), backwards)


def name_for(unit: str) -> str:
    """The name of an index of elapsed time. It carries the unit wherever pandas carries the index."""
    return "elapsed time" if unit == OWN else f"elapsed {unit}"


def unit_of(name: Any) -> str:
    return COUNTED if name == name_for(COUNTED) else read_heading(name).unit or OWN
