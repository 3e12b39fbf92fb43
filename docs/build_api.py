"""Write api.md from the public names' signatures and docstrings."""

import dataclasses
import importlib
import inspect
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jaxdens as jd

MODULES = ("", ".datasets", ".pricing", ".nonparametric", ".conditional", ".gmm", ".plot", ".numpyro")


def call(name: str, function: Any) -> str:
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    return name + str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))


def members(kind: type) -> Iterator[str]:
    fields = (
        [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else getattr(kind, "_fields", [])
    )
    if public := [f"`{name}`" for name in fields if not name.startswith("_")]:
        yield f"- Fields: {', '.join(public)}"
    own = {
        name: member
        for base in kind.__mro__[::-1]
        if "jaxdens" in base.__module__
        for name, member in vars(base).items()
    }
    for name, member in sorted(own.items()):
        if (
            not name.startswith("_")
            and name != "support"
            and (isinstance(member, property) or inspect.isfunction(member))
        ):
            shown = name if isinstance(member, property) else call(name, member)
            yield f"- `{shown}`: {' '.join(member.__doc__.split())}"


def entry(name: str, value: Any) -> str:
    if isinstance(value, jd.Interval):
        return f"### `{name}`\n\nThe domain {value}."
    built = inspect.isfunction(value) or hasattr(value, "_block") or name in ("Interval", "Path", "Transition")
    parts = [f"### `{call(name, value) if built else name}`", inspect.getdoc(value)]
    if isinstance(value, type) and not hasattr(value, "_evaluate") or name in ("Hermite", "Path", "Transition"):
        parts.append("\n".join(members(value)))
    return "\n\n".join(filter(None, parts))


def text() -> str:
    parts = [
        "# API reference",
        "These are all the public names, apart from the [built-in models](models.md#catalogue).",
    ]
    for suffix in MODULES:
        module = importlib.import_module("jaxdens" + suffix)
        parts += [
            f"## jaxdens{suffix}",
            inspect.getdoc(module).split("\n\n")[0] if not suffix else inspect.getdoc(module),
        ]
        for name in sorted(module.__all__, key=str.lower):
            value = getattr(module, name)
            if not inspect.ismodule(value) and jd.Diffusion not in getattr(value, "__mro__", ())[1:]:
                parts.append(entry(name, value))
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(text(), encoding="utf-8")
