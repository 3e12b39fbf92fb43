"""From arguments to the library's models and methods."""

import dataclasses
import difflib
import re
from argparse import Namespace
from typing import Any

import jaxdens as jd

from .._errors import InputError
from .._models.catalogue import BUILT_IN
from .._models.parameters import parameters_of
from .._models.signatures import is_hidden
from .arguments import METHODS


def named_model(name: str) -> Any:
    known = {key.lower(): family for key, family in BUILT_IN.items()}
    key = name.lower().replace("-", "").replace("_", "")
    if key not in known:
        close = difflib.get_close_matches(key, known, 1)
        raise InputError(
            f"There is no model {name!r}.{f' Did you mean {close[0]}?' if close else ''} `jaxdens models` lists them."
        )
    if known[key] is jd.HullWhite:
        raise InputError(
            'HullWhite takes a function. Write it as formulas: --drift "0.02+0.001*t-kappa*x" --diffusion sigma.'
        )
    return known[key]


def formula_model(args: Namespace) -> Any:
    if args.drift is None and args.diffusion is None:
        if args.domain or args.bound or args.state or args.jumps or args.observe or args.initial or args.impulse:
            raise InputError(
                "--domain, --bound, --state, --jumps, --observe, --initial and --impulse go with --drift and "
                "--diffusion."
            )
        return None
    if args.drift is None or args.diffusion is None:
        raise InputError("A model of your own needs both --drift and --diffusion.")
    flags = args.drift, args.diffusion, args.domain or ["real"]
    drift, rows, domain = ([part for text in texts for part in text.split(";")] for texts in flags)
    count, state = len(getattr(args, "covariate", ())), args.state and args.state.replace(",", " ").split()
    covariates = ["z"] if count == 1 else [f"z{k + 1}" for k in range(count)]
    options: Any = {"bounds": dict(args.bound), "state": state, "covariates": covariates, "jumps": args.jumps}
    options["observe"] = args.observe and (args.observe if len(args.observe) > 1 else args.observe[0])
    options["initial"] = args.initial and [text.split(",") if "," in text else text for text in args.initial]
    options["impulse"] = args.impulse and (args.impulse.split(",") if "," in args.impulse else args.impulse)
    # A flag that is repeated for a model in x overrides itself, as any other does.
    if (
        len(drift) == 1
        or not (state or any(re.search(r"\bx\d", text) for text in drift + rows))
        and ";" not in args.drift[-1]
    ):
        return jd.from_formulas(args.drift[-1], args.diffusion[-1], flags[2][-1], **options)
    entries: Any = [row.split(",") for row in rows] if any("," in row for row in rows) else rows
    return jd.from_formulas(drift, entries, domain if len(domain) > 1 else domain[0], **options)


def family_of(args: Namespace) -> Any:
    own = formula_model(args)
    if (own is None) == (args.model is None):
        raise InputError("Give either --model NAME, or --drift and --diffusion. `jaxdens models` lists the names.")
    return as_observed(args, own or named_model(args.model))


def _hiding(args: Namespace) -> list[Any]:
    return [getattr(args, name, None) for name in ("noise", "log_noise", "maturities")]


def as_observed(args: Namespace, family: Any) -> Any:
    noise, log, maturities = _hiding(args)
    if (family is jd.SchwartzSmith) != bool(maturities):
        raise InputError("--model schwartzsmith and --maturities go together, such as --maturities 1/12 5/12 9/12.")
    if noise and log:
        raise InputError("Give --noise or --log-noise, not both.")
    if (noise or log) and is_hidden(family):
        raise InputError(f"{family.__name__} already has a hidden state. Leave out --noise and --log-noise.")
    family = family.at(maturities) if maturities else jd.with_noise(family, log=bool(log)) if noise or log else family
    names = [name for word in getattr(args, "effects", None) or () for name in word.split(",") if name]
    if getattr(args, "correlated", False) and not names:
        raise InputError("--correlated goes with --effects, which names the parameters that differ between units.")
    return jd.with_effects(family, *names, correlated=args.correlated) if names else family


def known_model(args: Namespace, states: int = 1) -> tuple[Any, Any]:
    """A model with all its values, and the saved result that it came from, if any."""
    if args.load:
        if args.model or args.param or formula_model(args) or any(_hiding(args)) or getattr(args, "effects", None):
            raise InputError("--load gives the whole model. Leave out --model, --param, --noise and the formulas.")
        result = jd.load(args.load)
        if not hasattr(result, "model") or not getattr(result, "converged", True):
            raise InputError(f"{args.load} does not hold one converged fit. Save one with `jaxdens fit --save`.")
        return result.model, result
    parameters = parameters_of(family_of(args), dict(args.param), states)
    if lacking := [name for name, free in zip(parameters.names, parameters.free) if free]:
        raise InputError(f"Give a value for every parameter: {' '.join(f'--param {name}=...' for name in lacking)}")
    return parameters.model, None


def order_of(args: Namespace) -> int:
    if not args.order.isdecimal():
        raise InputError(f"--order takes a whole number here, not {args.order!r}.")
    return int(args.order)


def method_of(args: Namespace) -> Any:
    family = getattr(jd, METHODS[args.method or ("expansion" if args.order or args.form else "auto")])
    options = {"order": None if args.order is None else order_of(args), "form": args.form}
    options = {name: value for name, value in options.items() if value is not None}
    if extra := set(options) - {field.name for field in dataclasses.fields(family)}:
        raise InputError(f"--{extra.pop()} does not apply to --method {args.method}. Leave it out.")
    return family(**options)
