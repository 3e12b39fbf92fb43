"""Each command returns its exit code and the text to print."""

import contextlib
import dataclasses
import itertools
import json
import math
from argparse import ArgumentTypeError, Namespace
from typing import Any

import numpy as np
import pandas as pd

import jaxdens as jd

from .._errors import InputError, require_count
from .._io.arguments import require_covariates
from .._io.clocks import label
from .._io.writing import write_atomically
from .._models.catalogue import BUILT_IN, equation
from .._models.signatures import (
    domains,
    has_effects,
    has_jumps,
    is_hidden,
    is_vector,
    require_plain,
    require_seen,
    takes_any_dimension,
)
from .._numerics.arrays import on_host
from .arguments import METHODS, number
from .inputs import as_observed, family_of, formula_model, known_model, method_of, named_model, order_of
from .series import data_of

_KEYS = (
    "params std_errors log_likelihood converged n_transitions aic bic truncation_error lags j_statistic "
    "roots bandwidth fixed on_bound unidentified notes warnings"
)


def _plain(value: Any) -> Any:
    """What JSON can hold. A number that does not exist is null."""
    if isinstance(value, pd.DataFrame):
        return _plain(value.to_dict("records"))
    if isinstance(value, pd.Series | dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _record(result: Any) -> dict[str, Any]:
    return {key: getattr(result, key) for key in _KEYS.split() if hasattr(result, key)}


def _flat(table: pd.DataFrame) -> pd.DataFrame:
    """With one level of columns. Each heading begins with a word of ours, so no spreadsheet takes it for a formula."""
    names = table.columns.map(lambda name: "_".join(filter(None, name)) if isinstance(name, tuple) else name)
    return table.rename_axis([*table.index.names[:-1], "time"]).set_axis(names, axis=1)


def _covariance(args: Namespace) -> str:
    """The kind to fit with. `_with_lags` then gives HAC errors any lags."""
    if args.lags is not None and args.covariance != "hac":
        raise InputError("--lags goes with --covariance hac.")
    if args.format and (args.json or getattr(args, "compare_methods", None) or getattr(args, "jump_test", None)):
        raise InputError("--format prints only the estimates. Leave out --json, --compare-methods and --jump-test.")
    return args.covariance or "hessian"


def _with_lags(args: Namespace, result: Any) -> Any:
    return result if args.lags is None else result.with_covariance("hac", args.lags)


def _finish(args: Namespace, result: Any, record: dict[str, Any], converged: bool, more: str = "") -> tuple[int, str]:
    text = json.dumps(_plain(record), indent=2) if args.json else str(result.summary()) + more
    if getattr(args, "format", None):
        text = getattr(jd.summary_table(result), f"to_{args.format}")().rstrip("\n")
    try:
        if args.save:
            result.save(args.save)
        if getattr(args, "report", None):
            jd.plot.report(result, args.report)
        if getattr(args, "states", None):
            write_atomically(args.states, _flat(result.states()).to_csv(lineterminator="\n"))
        if getattr(args, "output", None):
            write_atomically(args.output, _flat(result.table).to_csv(lineterminator="\n"))
    except (InputError, ImportError):
        print(text)  # the estimates are not lost with the file
        raise
    return int(not converged), text


def fit(args: Namespace) -> tuple[int, str]:
    family, fixed = family_of(args), dict(args.fix)
    series, driving = data_of(args, family)
    covariance = _covariance(args)
    result: Any
    if args.jump_test is not None:
        require_count("--jump-test", args.jump_test, 1)
        if not has_jumps(family):
            raise InputError("--jump-test needs a model with jumps, such as --model mertonjump, or --jumps.")
        require_seen(family, "--jump-test", "Leave it out.")
    if args.states and not is_hidden(family):
        raise InputError(
            "--states needs a hidden state: add --noise or --observe, or use --model stochasticvolatility."
        )
    if args.max_iterations is not None and (args.gmm or args.order == "auto"):
        raise InputError("--max-iterations does not apply to --gmm or --order auto. Leave it out.")
    if args.compare_methods and args.gmm:
        raise InputError("--compare-methods compares likelihoods, and so does not apply to --gmm. Leave it out.")
    if args.by and (args.gmm or args.order == "auto"):
        raise InputError("--by does not apply to --gmm or --order auto. Leave them out.")
    if args.gmm:
        if args.method or args.form or args.covariance:
            raise InputError("--method, --form and --covariance belong to maximum likelihood, not to --gmm.")
        require_covariates(family, bool(args.covariate))
        result = jd.gmm.fit(family, series, args.dt, args.within, fixed, order_of(args) if args.order else 1)
    elif args.order == "auto":
        if args.method not in (None, "expansion") or args.within:
            raise InputError("--order auto is for --method expansion without --within.")
        result = jd.select_order(family, series, args.dt, fixed, covariance, form=args.form or "log", **driving)
    else:
        options = {"within": args.within, "max_iterations": args.max_iterations}
        result = jd.fit(family, series, args.dt, method_of(args), fixed, covariance, **options, **driving)
    record = _record(result := _with_lags(args, result))
    if has_effects(family) and args.json:
        table = result.effects()
        record["effects"] = [
            {"unit": label(unit)} | {part: row[part] for part in table.columns.levels[0]}
            for unit, row in table.iterrows()
        ]
    if has_jumps(family) and args.json:
        chances = result.jumps()
        record["jumps"] = [{"end": label(end), "probability": p} for end, p in chances[chances > 0.5].items()]
    try:
        if args.jump_test is not None:
            test = jd.jump_test(result, args.jump_test)
            record["jump_test"] = {"statistic": test.statistic, "p_value": test.p_value, "note": test.note}
            result = dataclasses.replace(result, notes=(*result.notes, str(test)))
        methods = [getattr(jd, METHODS[name])() for name in args.compare_methods or () if result.converged]
        comparison = jd.compare_methods(result, methods) if methods else None
    except InputError:
        print(_finish(args, result, record, False)[1])  # the estimates are not lost with what follows them
        raise
    if comparison is None:
        return _finish(
            args,
            result,
            record,
            result.converged,
            "\n\nOnly a fit that converged is compared." * bool(args.compare_methods),
        )
    record["methods"] = {
        name: _record(one) | {"shifts": comparison.shifts[name], "seconds": comparison.table["seconds"][name]}
        for name, one in comparison.fits.items()
    }
    return _finish(args, result, record, comparison.table["converged"].all(), f"\n\n{comparison.summary()}")


def compare(args: Namespace) -> tuple[int, str]:
    families = [named_model(name) for word in args.models for name in word.split(",") if name]
    families += filter(None, [formula_model(args)])
    families = [as_observed(args, family) for family in families]
    if len(families) < 2:
        raise InputError("Name at least two models, such as --models vasicek cir ckls.")
    series, driving = data_of(args, families[0])
    result = jd.compare(families, series, args.dt, method_of(args), dict(args.fix), _covariance(args), **driving)
    result = dataclasses.replace(result, fits={name: _with_lags(args, one) for name, one in result.fits.items()})
    record = {"models": {name: _record(one) for name, one in result.fits.items()}, "tests": result.tests}
    return _finish(args, result, record, result.table["converged"].all())


def backtest(args: Namespace) -> tuple[int, str]:
    family, method, fixed = family_of(args), method_of(args), dict(args.fix)
    series, driving = data_of(args, family)
    rival = args.against and (
        (family, getattr(jd, METHODS[args.against])(), fixed)
        if args.against in METHODS
        else (as_observed(args, named_model(args.against)), method, None)
    )
    options = {name: getattr(args, name) for name in "refit window horizon probability paths max_iterations".split()}
    options |= driving | {"start": args.first}
    run = lambda model, method, fixed: jd.backtest(model, series, args.dt, method=method, fixed=fixed, **options)
    result, more = run(family, method, fixed), ""
    table = _flat(result.table)
    record = {"forecasts": table.set_axis(table.index.map(label)).reset_index(), "errors": result.errors}
    record |= {"notes": result.notes, "warnings": result.warnings, "tests": {}}
    tested = lambda test: {"statistic": test.statistic, "p_value": test.p_value, "note": test.note}
    for name, column in itertools.product(("kupiec", "christoffersen"), result._columns or [None]):
        with contextlib.suppress(InputError):  # there are too few forecasts, as the summary says
            record["tests"]["_".join(filter(None, (name, column)))] = tested(getattr(result, name)(column))
    try:
        if rival:
            test = result.diebold_mariano(other := run(*rival))
            record["tests"]["diebold_mariano"], more = tested(test), f"\n\n{other.summary()}\n\n{test}"
    except InputError:
        print(_finish(args, result, record, False)[1])  # the forecasts are not lost with what follows them
        raise
    return _finish(args, result, record, result.converged.all(), more)


def nonparametric(args: Namespace) -> tuple[int, str]:
    series = data_of(args)[0]
    try:
        bandwidth = args.bandwidth and number(args.bandwidth)
    except ArgumentTypeError:  # the name of a rule, which the library checks
        bandwidth = args.bandwidth
    result = jd.nonparametric.fit(
        series, args.dt, bandwidth, kernel=args.kernel, estimator=args.estimator, literal=args.literal
    )
    band = result.band(np.linspace(series.min(), series.max(), 50)).reset_index()
    return _finish(args, result, _record(result) | {"variance": band}, True)


def _headings(letter: str, shape: tuple[int, ...]) -> list[str]:
    paths = range(1, shape[0] + 1)
    if len(shape) == 2:
        return [letter + f"{k}" * (len(paths) > 1) for k in paths]
    return [f"{letter}{i + 1}" + f"_{k}" * (len(paths) > 1) for k in paths for i in range(shape[2])]


@on_host
def simulate(args: Namespace) -> tuple[int, str]:
    model, z = known_model(args, len(args.x0 or [0]))[0], None
    if bool(args.covariate) != bool(args.covariate_file):
        raise InputError("--covariate names a column of --covariate-file. Give both, or neither.")
    if args.covariate:
        z = jd.read_series(args.covariate_file, args.covariate).to_numpy()
        z = z[:, 0] if z.shape[1] == 1 else z
    if args.x0 is None and not is_hidden(model):
        raise InputError("Give --x0, the first value.")
    if len(args.x0 or ()) > 1 and not is_vector(model):
        raise InputError(f"{type(model).__name__} has one state, so --x0 takes one number.")
    arguments = args.x0 if is_vector(model) or not args.x0 else args.x0[0], args.dt, args.steps, args.seed, args.paths
    found = jd.simulate(model, *arguments, t0=args.t0, covariates=z)
    parts = dict(zip("xy", map(np.asarray, found if is_hidden(model) else [found])))
    names = [name for letter, part in parts.items() for name in _headings(letter, part.shape)]
    paths = np.vstack([np.atleast_3d(part).swapaxes(1, 2).reshape(-1, args.steps + 1) for part in parts.values()])
    if not np.isfinite(paths).all():
        step = int(np.argmin(np.isfinite(paths).all(axis=0)))
        raise InputError(
            f"A path is not finite at step {step}: it explodes, or σ is not positive there. Check the model."
        )
    text = pd.DataFrame(paths.T, columns=names).rename_axis("step").to_csv(lineterminator="\n")
    if args.output:
        write_atomically(args.output, text)
    return 0, "" if args.output else text.rstrip("\n")


@on_host
def price(args: Namespace) -> tuple[int, str]:
    model, result = known_model(args)
    require_plain(model, "Pricing")
    option = args.contract in ("call", "put")
    for flag, wanted in (("expiry", option), ("strike", args.contract != "bond")):
        if (getattr(args, flag) is not None) != wanted:
            raise InputError(f"--contract {args.contract} {'needs' if wanted else 'takes no'} --{flag}.")
    rates, maturities = np.array(args.rate), np.array(args.maturity)[:, None]

    def value(model: Any) -> Any:
        if option:
            return jd.pricing.bond_option(
                model, rates, args.expiry, maturities, args.strike, args.contract, args.risk_price
            )
        terms = () if args.contract == "bond" else (args.strike,)
        return getattr(jd.pricing, args.contract)(model, rates, maturities, *terms, args.risk_price)

    table = pd.MultiIndex.from_product([args.maturity, args.rate], names=["maturity", "rate"]).to_frame(index=False)
    if hasattr(result, "delta"):
        table[["price", "std_error"]] = result.delta(value)[["estimate", "std_error"]]
    else:
        table["price"] = np.ravel(value(model))
    if not np.isfinite(table["price"]).all():
        raise InputError("The price is not finite. Check that σ is positive and that the rates are in decimals.")
    if args.contract == "bond":
        table["yield"] = (-np.log(table["price"]) / table["maturity"]).where(table["maturity"] > 0, table["rate"])
    return 0, json.dumps(_plain(table), indent=2) if args.json else table.to_string(
        index=False, float_format="{:.8g}".format
    )


def models(args: Namespace) -> tuple[int, str]:
    lines = []
    for name, family in BUILT_IN.items():
        domain = (
            "any number of real coordinates" if takes_any_dimension(family) else " × ".join(map(str, domains(family)))
        )
        names = ", ".join(field.name for field in dataclasses.fields(family))
        lines.append(f"{name.lower():24} {equation(family)}\n{'':24} on {domain}; {names}")
    return 0, "\n".join(lines)
