"""The reader's memory and time beside pandas', its refusals, and a fuzzer. The caps need Linux.

python benchmarks/reading.py [memory] [refusals] [fuzz]

Each file is read in a process of its own, whose data segment may grow by only ten times the file's size, or by 16 MB
if that is more. Formats that are compressed get 2 GB.
"""

import collections
import functools
import json
import random
import subprocess
import sys
import tempfile
import time
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
from sources import ROOT

import jaxdens as jd

_CHILD = """
import json, re, resource, sys, time
import pandas as pd, pyarrow.parquet
from jaxdens import DataError, read_series
path, column, room, peer = json.loads(sys.argv[1])
status = lambda name: 1024 * int(re.search(name + r":\\s+(\\d+)", open("/proc/self/status").read())[1])
read_series(pd.DataFrame({"date": ["2024-01-02", "2024-01-03"], "x": [1, 2]}))
open("/proc/self/clear_refs", "w").write("5")
resource.setrlimit(resource.RLIMIT_DATA, (status("VmData") + room, resource.RLIM_INFINITY))
before, start, outcome = status("VmRSS"), time.perf_counter(), "read"
try:
    eval(peer) if peer else read_series(path, column)
except DataError as error:
    outcome = str(error).split(": ", 1)[1].split(". ")[0]
print(json.dumps([time.perf_counter() - start, status("VmHWM") - before, outcome]))
"""
# A forked child starts from its parent's peak, so the workbook's own process is measured apart.
_SHEET = """
import re, runpy, sys
sys.stdin, sys.stdout = open(sys.argv[2]), open("/dev/null", "w")
runpy.run_path(sys.argv[1])["main"](None, 10**9, 10**9, 120)
print(1024 * int(re.search(r"VmHWM:\\s+(\\d+)", open("/proc/self/status").read())[1]), file=sys.stderr)
"""


def capped(path, column=None, peer=None):
    """Seconds, bytes at the peak, and the outcome."""
    is_text = path.suffix == ".csv" and not peer
    room = max(10 * path.stat().st_size, 16 * 10**6) if is_text else 2 * 10**9
    arguments = json.dumps([str(path), column, room, peer])
    done = subprocess.run([sys.executable, "-c", _CHILD, arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-2000:]
    return json.loads(done.stdout)


def frame(rows, columns=1, frequency="min"):
    values = 50 + np.random.default_rng(0).normal(size=(rows, columns)).cumsum(axis=0) / 100
    dates = pd.date_range("1700-01-01" if frequency == "D" else "2000-01-01", periods=rows, freq=frequency, name="date")
    return pd.DataFrame(values.round(2), dates, [f"x{k}" for k in range(columns)])


def memory(folder):
    million, csv = frame(10**6), "pd.read_csv(path, index_col=0, parse_dates=True)"
    elapsed = million.set_axis(pd.RangeIndex(10**6, name="time_ms"))
    german = {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y %H:%M"}
    across = frame(60, 20_000, "YS").rename(lambda date: date.year).T
    cases = {
        "dates and values.csv": (million.to_csv, None, csv),
        "days, newest first.csv": (frame(180_000, frequency="D")[::-1].to_csv, None, csv),
        "day first, decimal commas.csv": (
            functools.partial(million.to_csv, **german),
            None,
            "pd.read_csv(path, sep=';')",
        ),
        "elapsed time.csv": (elapsed.to_csv, None, "pd.read_csv(path)"),
        "one column.csv": (functools.partial(million.to_csv, index=False), None, "pd.read_csv(path)"),
        "one digit a row.csv": (lambda path: path.write_text("1\n2\n" * 10**6), None, "pd.read_csv(path)"),
        "yyyymmdd.csv": (functools.partial(frame(180_000, frequency="D").to_csv, date_format="%Y%m%d"), None, csv),
        "one of 30 columns.csv": (frame(10**5, 30).to_csv, "x7", csv),
        "all of 30 columns.csv": (frame(10**5, 30).to_csv, "*", csv),
        "all of 3,000 columns.csv": (frame(1000, 3000).to_csv, "*", csv),
        "years across.csv": (across.to_csv, "x7", "pd.read_csv(path)"),
        "near the limit.csv": (lambda path: frame(7_000_000).to_csv(path), None, csv),
        "dates and values.parquet": (million.to_parquet, None, "pd.read_parquet(path)"),
        "dates and values.xlsx": (frame(200_000).to_excel, None, "pd.read_excel(path, engine='calamine')"),
    }
    for name, (write, column, peer) in cases.items():
        write(path := folder / name)
        size, (seconds, peak, outcome), theirs = path.stat().st_size, capped(path, column), capped(path, peer=peer)
        assert outcome == "read", outcome
        if path.suffix == ".xlsx":
            script = Path(jd.__file__).parent / "_io" / "sheet_process.py"
            peak += int(subprocess.run([sys.executable, "-c", _SHEET, script, path], capture_output=True).stderr)
        print(
            f"{name:32} {size / 1e6:6.1f} MB: memory {peak / size:4.1f} times that (pandas {theirs[1] / size:4.1f}), "
            f"{seconds:5.1f} s ({seconds / theirs[0]:.1f} times pandas)"
        )
        if path.suffix == ".xlsx":
            unpacked = sum(entry.file_size for entry in zipfile.ZipFile(path).infolist())
            print(f"{'':43} and {peak / unpacked:.1f} times its size unpacked")
        path.unlink()


def refusals(folder):
    import openpyxl

    body = frame(14_000, frequency="D").to_csv(header=False)
    texts = {
        "20,000 empty headings": "date,x" + "," * 20_000 + "\n" + body,
        "20,000 cells in one row": "date,x" + ",y" * 20_000 + "\n1699-12-31" + ",1" * 20_001 + "\n" + body,
        "a million cells in a row": "date,x" + "," * 10**6 + "\n" + body,
        "one line of 100 MB": "1," * 50_000_000,
        "60 million blank lines": "\n" * 60_000_000,
        "an open quotation": 'date,x\n"' + body * 100,
        "201 MB": "1.5\n" * 50_250_000,
    }
    for name, text in texts.items():
        (folder / f"{name}.csv").write_text(text)
    book = openpyxl.Workbook()
    book.active["A1"], book.active["CR1000000"] = 1, 2
    book.save(folder / "a far cell.xlsx")
    pd.DataFrame({"x": np.zeros(30_000_000)}).to_parquet(folder / "30 million zeros.parquet")
    for path in sorted(folder.iterdir()):
        seconds, peak, outcome = capped(path)
        print(f"{path.name:32} {path.stat().st_size / 1e6:6.2f} MB: {seconds:5.2f} s, {peak / 1e6:5.1f} MB; {outcome}")


_PIECES = [
    *(bytes([byte]) for byte in b",;\t |\n\r\"'#%-+.:/eE019\x00\x1f\xff"),
    *(text.encode() for text in ("\n\n", ",,,,", "nan", "inf", "1e999", "9" * 25, "0000", "Q5", "W53", "٣", "−", "²")),
    *(b"\n" + line + b"\n" for line in (b"date,time", b"year,month,day", b"t", b"1990,1991,1992,1993,1994", b"sep=;")),
    *(b" " + text for text in (b"25:61", b"9999-12-31", b"0001-01-01", b"12:00 PM+99", b"99999 days", b"1700000000")),
]
_OPTIONS = {
    "column": [2, 3, "*", [2, 3], "x0", "South", 0, 99],
    "time": [1, 2, False, True, "date"],
    "time_unit": ["ms", "unix", "unix-ns", "spreadsheet", "elapsed"],
    "dayfirst": [True, False],
    "decimal": [".", ","],
    "table": [1, 2],
}


@functools.cache
def text_samples():
    small = frame(25, frequency="D")
    recent = small.set_axis(pd.date_range("2024-03-01", periods=25, freq="7h", tz="Europe/London", name="time"))
    dates = recent.index
    indexes = [
        dates.as_unit("ms").asi8,
        dates - dates[0],
        dates.strftime("%Y%m%d%H%M"),
        pd.Index(1990 + np.arange(25) / 12, name="year"),
        pd.MultiIndex.from_arrays(
            [dates.year, dates.month, dates.day, dates.hour], names=["year", "month", "day", "hour"]
        ),
        pd.MultiIndex.from_arrays([dates.date, dates.time], names=["date", "time"]),
    ]
    texts = [
        small.to_csv(),
        small.to_csv(index=False),
        recent.to_csv(),
        small.to_string(),
        frame(12, 3, "QS").T.to_csv(),
    ]
    texts += [
        recent.to_csv(sep=";", decimal=",", date_format="%d/%m/%y %I:%M %p"),
        *(small.set_axis(i).to_csv() for i in indexes),
    ]
    files = [path.read_bytes() for path in sorted((ROOT / "tests" / "data").glob("*.csv"))]
    return [*(text.encode() for text in texts), texts[0].encode("utf-16"), *files]


def binary_samples(folder):
    import xlwt

    for ending, engine in (("xlsx", "openpyxl"), ("ods", "odf")):
        frame(25).to_excel(folder / f"sample.{ending}", engine=engine)
    frame(25).assign(name="a").to_parquet(folder / "sample.parquet", compression=None)
    sheet = (book := xlwt.Workbook()).add_sheet("data")
    for i, row in enumerate([("year", "x"), *((1990 + k, k / 7) for k in range(25))]):
        sheet.write(i, 0, row[0])
        sheet.write(i, 1, row[1])
    book.save(folder / "sample.xls")
    return [path.read_bytes() for path in sorted(folder.glob("sample.*"))]


def attempt(seed, folder, samples, in_place=False):
    """Damage a sample and read it. Any other exception than a DataError escapes."""
    from jaxdens._io.observations import transitions

    rng = random.Random(seed)
    raw = bytearray(rng.choice(samples))
    for _ in range(rng.choice([0, 1, 1, 2, 3, 8])):
        start = rng.randrange(rng.choice([40, len(raw) + 1]))
        stop = start + rng.choice([0, 0, 1, 1, 4, 30, len(raw)])
        other = rng.choice(samples)
        piece = rng.choice([rng.choice(_PIECES), rng.choice(_PIECES), b"", other[rng.randrange(len(other)) :][:200]])
        if in_place:
            raw[start % len(raw)] = rng.choice([0, 127, 255, rng.randrange(256)])
        else:
            raw[start:stop] = piece
    (path := folder / "fuzzed").write_bytes(raw)
    options = {name: rng.choice(choices) for name, choices in _OPTIONS.items() if rng.random() < 0.15}
    if options.get("time") is False:
        options.pop("time_unit", None)
    with warnings.catch_warnings(action="error"):
        warnings.simplefilter("ignore", jd.JaxdensWarning)
        try:
            found = jd.read_series(path, **options)
            assert found.index.is_monotonic_increasing and found.index.is_unique and found.to_numpy().dtype == float
            if found.ndim == 1:
                steps = transitions(found, 1 if found.index.dtype.kind == "i" or seed % 2 else None).dt
                assert np.all(np.isfinite(steps) & (steps > 0))
        except jd.DataError:
            return "refused"
    return "read"


def fuzz(folder):
    for name, samples, seconds in (("text", text_samples(), 180), ("binary", binary_samples(folder), 90)):
        outcomes, end, slowest = collections.Counter(), time.monotonic() + seconds, 0
        while (start := time.monotonic()) < end:
            seed = outcomes.total()
            try:
                outcomes[attempt(seed, folder, samples, name == "binary")] += 1
            except Exception as error:
                outcomes[type(error).__name__] += 1
                print(f"seed {seed}: {error!r:.200}")
            slowest = max(slowest, time.monotonic() - start)
        print(f"{name}: {dict(outcomes)}; the slowest took {slowest:.2f} s")


SECTIONS = {f.__name__: f for f in (memory, refusals, fuzz)}

if __name__ == "__main__":
    if set(sys.argv[1:]) - set(SECTIONS):
        sys.exit(f"The sections are: {', '.join(SECTIONS)}")
    for section in sys.argv[1:] or SECTIONS:
        with tempfile.TemporaryDirectory() as scratch:
            SECTIONS[section](Path(scratch))
