"""Classes that another process cannot import: those that the library makes, and those that a script defines."""

import copyreg
import dataclasses
from typing import Any

import equinox as eqx


class Made(type(eqx.Module)):  # type: ignore[misc]
    """The type of a class that `pickle` makes again, by its `_recipe`: a function and its arguments."""


copyreg.pickle(Made, lambda family: vars(family).get("_recipe", family.__qualname__))


class _Fields:
    """Stands among a class's declared bases, where it adds none, to say which fields are static."""

    def __init__(self, source: Any) -> None:
        self.source = source  # the class, or once pickled a table

    def __mro_entries__(self, bases: Any) -> tuple[()]:
        return ()

    def __reduce__(self) -> Any:
        if isinstance(self.source, dict):
            return _Fields, (self.source,)
        return _Fields, ({f.name: f.metadata.get("static", False) for f in dataclasses.fields(self.source)},)


class Portable(eqx.Module):
    """A module whose subclasses survive cloudpickle, by which joblib, Dask and Ray send a script's own classes.

    That makes an empty class from the declared bases, and fills it in later. But Equinox reads the fields at once.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        bases = vars(cls).get("__orig_bases__", cls.__bases__)
        if isinstance(bases[-1], _Fields):
            *bases, sent = bases
            cls.__annotations__ = dict.fromkeys(sent.source, Any)
            for name, static in sent.source.items():
                setattr(cls, name, eqx.field(static=static, kw_only=True))
        cls.__orig_bases__ = (*bases, _Fields(cls))  # type: ignore[attr-defined]


def has_default(field: dataclasses.Field) -> bool:
    """A field that was pickled holds a copy of `MISSING`."""
    return not isinstance(field.default, type(dataclasses.MISSING)) or callable(field.default_factory)
