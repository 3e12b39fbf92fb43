"""Released names and signatures keep working.

`python tests/test_public_surface.py` adds today's surface to the record, and removes nothing from it.
"""

import dataclasses
import importlib
import inspect
import json
from pathlib import Path

import pytest

from jaxdens._cli.arguments import build_parser

RECORD = Path(__file__).parent / "reference" / "public_surface.json"
MODULES = ("", ".datasets", ".pricing", ".nonparametric", ".conditional", ".gmm", ".plot", ".numpyro")
OPERATORS = ("__add__", "__getitem__", "__len__")


def arguments(function):
    """`name`, `name=default`, and a leading * if it can only be passed by name."""
    return [
        "*" * (p.kind == p.KEYWORD_ONLY) + p.name + ("" if p.default is p.empty else f"={p.default!r}")
        for p in inspect.signature(function).parameters.values()
    ]


def members(kind):
    fields = [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    found = dict.fromkeys([*fields, *getattr(kind, "_fields", ())])
    for base in kind.__mro__[::-1]:
        if base.__module__.startswith("jaxdens"):
            for name in vars(base):
                member = getattr(kind, name, None)
                found[name] = arguments(member) if inspect.isfunction(member) else None
    return {name: value for name, value in found.items() if not name.startswith("_") or name in OPERATORS}


def surface():
    found = {}
    for suffix in MODULES:
        module = importlib.import_module("jaxdens" + suffix)
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = arguments(value) if inspect.isfunction(value) else None
            if isinstance(value, type) and not issubclass(value, Exception):
                built = arguments(value.__init__)[1:]
                found[path] = None if any(word.startswith("_") for word in built) else built
                found |= {f"{path}.{member}": signature for member, signature in members(value).items()}
    parser = build_parser()
    commands = next(action.choices for action in parser._actions if action.dest == "command")
    for command, own in {"": parser, **commands}.items():
        found |= {f"jaxdens {command} {flag}": None for action in own._actions for flag in action.option_strings}
    return found


def still_accepts(now, before):
    """Positional arguments keep their places, all keep their names and defaults, and new ones are optional."""
    now = [bare if (bare := word.partition("=")[0]) in before else word for word in now]  # a default may be added
    positional = [word for word in before if not word.startswith("*")]
    names = {word.lstrip("*") for word in before}
    kept = now[: len(positional)] == positional and names <= {word.lstrip("*") for word in now}
    return kept and all("=" in word for word in now if word.lstrip("*") not in names)


def test_nothing_released_has_gone():
    now, released = surface(), json.loads(RECORD.read_text())
    assert [name for name in released if name not in now] == []
    assert [name for name, before in released.items() if before and not still_accepts(now[name] or [], before)] == []


@pytest.mark.parametrize("now", [["a"], ["b=1", "a"], ["a", "b=2"], ["a", "*b=1"], ["a", "b=1", "c"]])
def test_a_break_is_noticed(now):
    assert still_accepts(["a", "b=1", "*c=0"], ["a", "b=1"]) and not still_accepts(now, ["a", "b=1"])


if __name__ == "__main__":
    record = surface() | (json.loads(RECORD.read_text()) if RECORD.exists() else {})
    lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in sorted(record.items())]
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
