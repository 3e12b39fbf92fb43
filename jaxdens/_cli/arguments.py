"""The command line's grammar. It imports no numerical code, so help and usage errors are immediate."""

import argparse
import functools
import math
from typing import Any

METHODS = {
    "auto": "Auto",
    "expansion": "Expansion",
    "exact": "Exact",
    "kolmogorov": "Kolmogorov",
    "euler": "Euler",
    "taylor": "TaylorExpansion",
    "hermite": "Hermite",
    "semiclassical": "Semiclassical",
    "kessler": "Kessler",
    "ozaki": "Ozaki",
    "shoji-ozaki": "ShojiOzaki",
    "elerian": "Elerian",
    "kalman": "Kalman",
    "grid": "GridFilter",
    "laplace": "Laplace",
    "particle": "ParticleFilter",
}
_EXIT_CODES = "Exit codes: 0 for success, 1 if a fit did not converge, 2 for bad input."


def number(text: str) -> float:
    top, slash, bottom = text.partition("/")
    try:
        value = float(top) / (float(bottom) if slash else 1)
    except (ValueError, ZeroDivisionError):
        value = math.nan
    if not math.isfinite(value):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number such as 0.01 or 1/252")
    return value


def _assignment(text: str) -> tuple[str, float]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=VALUE")
    return name.strip(), number(value)


def _methods(text: str) -> list[str]:
    if unknown := [name for name in text.split(",") if name not in METHODS]:
        raise argparse.ArgumentTypeError(f"{unknown[0]!r} is not one of {', '.join(METHODS)}")
    return text.split(",")


def _end(text: str) -> float | None:
    return None if text.strip().lower() in ("", "none", "inf", "-inf") else number(text)


def _bound(text: str) -> tuple[str, tuple[float | None, float | None]]:
    name, _, ends = text.partition("=")
    lower, colon, upper = ends.partition(":")
    if not colon:
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=LOWER:UPPER, such as kappa=0:")
    return name.strip(), (_end(lower), _end(upper))


def _pairs(group: Any, flag: str, text: str) -> None:
    group.add_argument(
        flag, type=_assignment, action="extend", nargs=1, default=[], metavar="NAME=VALUE", help=f"{text}; repeatable"
    )


def _data(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("data").add_argument
    add("file", nargs="?", metavar="FILE", help="delimited text, a workbook (xlsx, xls, ods) or Parquet")
    add("--example", choices=["fed-funds", "henry-hub", "yields"], help="use bundled data in place of a file")
    add("--column", action="append", help="the column's heading, or its position counting from 1; repeatable")
    add("--columns", nargs="+", action="extend", metavar="COLUMN", help="those of a vector state")
    add("--time", metavar="COLUMN", help="the column of times, by heading or position, or none")
    add("--time-unit", metavar="UNIT", help="what its numbers count: ms, s, days, ..., elapsed, unix or spreadsheet")
    add("--from", dest="start", metavar="DATE", help="first date, such as 1963 or 1963-01-31, or elapsed time")
    add("--to", dest="end", metavar="DATE", help="last date, included")
    add("--dt", type=number, help="time per period, such as 1/252; by default it is read from the times")
    add("--scale", type=number, help="multiply the values, such as by 0.01 for percent")
    add("--square", action="store_true", help="square them after scaling, for a volatility index")
    add("--log", action="store_true", help="then take logarithms")
    add("--transform", action="append", metavar="FORMULA", help='in their place, one for each column: "(x/100)^2"')
    add("--dayfirst", action="store_const", const=True, help="01/02/2024 is 1 February")
    add("--monthfirst", action="store_const", const=False, dest="dayfirst", help="01/02/2024 is 2 January")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, . or ,")
    add("--missing", action="append", default=[], metavar="TEXT", help="a further marker of no value; repeatable")
    add("--sheet", help="the sheet of a workbook")
    add("--table", type=int, metavar="NUMBER", help="which of several tables in the file, counting from 1")


def _driving(parser: argparse.ArgumentParser) -> Any:
    add = parser.add_argument_group("time and covariates").add_argument
    add("--t0", type=number, help="the time t of the first value; by default 0, or as the data's times say")
    add("--covariate", action="append", default=[], metavar="COLUMN", help="z in formulas, or z1, z2, ... if repeated")
    return add


def _state(text: str) -> list[float]:
    return [number(word) for word in text.split(",")]


def _model(parser: argparse.ArgumentParser) -> Any:
    group = parser.add_argument_group("model")
    group.add_argument("--model", help="a name from `jaxdens models`")
    _formulas(group)
    return group


def _formulas(group: Any) -> None:
    add = functools.partial(group.add_argument, action="append")
    add("--drift", metavar="FORMULA", help='your own, such as "kappa*(alpha-x)"; one for each coordinate x1, x2, ...')
    add("--diffusion", metavar="FORMULA", help='sigma, not its square, such as "sigma*x**rho"; or its rows, as "a, b"')
    add("--domain", help="for formulas: real (default), positive, or A,B; one, or one for each coordinate")
    group.add_argument(
        "--jumps",
        metavar="LAW",
        help='for formulas: "normal(rate, mean, std)", "exponential(rate, mean)" or '
        '"double_exponential(rate, up_share, up_mean, down_mean)"',
    )
    add(
        "--observe",
        metavar="LAW",
        help='for formulas, to hide the state, once for each column: "poisson(rate)", "binomial(count, probability)", '
        '"negative_binomial(mean, concentration)", "student_t(df, loc, scale)", "normal(loc, scale)" or '
        '"censored_normal(loc, scale, lower)"',
    )
    group.add_argument(
        "--initial", nargs=2, metavar=("MEAN", "VARIANCE"), help='of the first hidden state; for a vector, as "a, b"'
    )
    group.add_argument(
        "--impulse", metavar="FORMULA", help='the state just after each row, such as "x + z/v"; for a vector, as "a, b"'
    )
    group.add_argument("--state", metavar="NAMES", help="for formulas: names for the coordinates, such as s,v")
    group.add_argument(
        "--bound",
        type=_bound,
        action="append",
        default=[],
        metavar="NAME=LOWER:UPPER",
        help="for formulas; either end may be empty",
    )


def _hidden(parser: argparse.ArgumentParser) -> Any:
    add = parser.add_argument_group("hidden states").add_argument
    add("--noise", action="store_true", help="the values are the state plus normal noise, of unknown size")
    add("--log-noise", action="store_true", help="their logarithms are the state's plus such noise")
    add("--maturities", type=number, nargs="+", metavar="YEARS", help="for schwartzsmith, one for each column")
    return add


def _panel(parser: argparse.ArgumentParser, table: bool = True) -> None:
    add = parser.add_argument_group("panels").add_argument
    if table:
        add("--by", metavar="COLUMN", help="the column of units, in a table that stacks several")
    add("--effects", nargs="+", action="extend", metavar="NAME", help="parameters that differ at random between units")
    add("--correlated", action="store_true", help="let those effects be correlated")


def _known_model(parser: argparse.ArgumentParser) -> None:
    group = _model(parser)
    _pairs(group, "--param", "a parameter's value")
    group.add_argument("--load", metavar="FILE", help="take the model from a result written by --save")


def _estimation(parser: argparse.ArgumentParser, errors: bool = True) -> Any:
    group = parser.add_argument_group("estimation")
    group.add_argument(
        "--method", choices=METHODS, metavar="NAME", help=f"{', '.join(METHODS)}; the first is the default"
    )
    group.add_argument(
        "--order", help="of the expansion (default 4) or of GMM's moments (default 1); fit also takes auto"
    )
    group.add_argument("--form", choices=["log", "density"], help="of the expansion (default log)")
    if errors:
        kinds = ["hessian", "opg", "sandwich", "hac", "cluster"]
        group.add_argument("--covariance", choices=kinds, help="default hessian")
        group.add_argument("--lags", type=int, metavar="N", help="for hac; by default from the length of the series")
    _pairs(group, "--fix", "hold a parameter")
    return group


def _output(parser: argparse.ArgumentParser, save: bool = True, report: bool = True, table: bool = False) -> Any:
    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print JSON")
    if save:
        add("--save", metavar="FILE", help="write the result, for jd.load")
    if report:
        add("--report", metavar="FILE", help="write an HTML page with plots")
    if table:
        add("--format", choices=["latex", "markdown", "html"], help="print the estimates as a table for a paper")
    return add


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxdens", description="Fit diffusions to discretely sampled data.", epilog=_EXIT_CODES
    )
    parser.add_argument("--version", action="store_true", help="print the version")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")

    def command(name: str, text: str, example: str) -> argparse.ArgumentParser:
        epilog = f"Example:\n  jaxdens {name} {example}\n\n{_EXIT_CODES}"
        formatter = argparse.RawDescriptionHelpFormatter
        usage = f"%(prog)s {'[FILE] ' * ('FILE' in example or '--example' in example)}[options]"
        sub = commands.add_parser(
            name, help=text, description=text, usage=usage, epilog=epilog, formatter_class=formatter, allow_abbrev=False
        )
        sub.add_argument(
            "--no-cache", action="store_true", help="do not keep compiled code; JAXDENS_NO_CACHE=1 does the same"
        )
        return sub

    fit = command("fit", "estimate a model", "--example fed-funds --from 1963 --to 1998 --model ckls")
    _data(fit)
    _driving(fit)
    _model(fit)
    _hidden(fit)("--states", metavar="FILE", help="write the filtered and smoothed states as CSV")
    _panel(fit)
    group = _estimation(fit)
    group.add_argument(
        "--within",
        nargs=2,
        type=_end,
        metavar=("LOWER", "UPPER"),
        help="condition on staying between these, in the scaled units; none for no barrier",
    )
    group.add_argument("--gmm", action="store_true", help="use GMM in place of maximum likelihood")
    group.add_argument("--max-iterations", type=int, metavar="N", help="stop the optimiser after N steps")
    group.add_argument(
        "--jump-test", type=int, nargs="?", const=99, metavar="N", help="test for jumps, by N replications (default 99)"
    )
    group.add_argument(
        "--compare-methods",
        type=_methods,
        nargs="?",
        const=["euler"],
        metavar="NAMES",
        help="refit by these, with commas between (default euler), and say how far each moves the estimates",
    )
    _output(fit, table=True)

    compare = command(
        "compare",
        "fit several models and test them against each other",
        "--example fed-funds --models vasicek cir ckls",
    )
    _data(compare)
    _driving(compare)
    group = compare.add_argument_group("models")
    group.add_argument(
        "--models",
        "--model",
        nargs="+",
        action="extend",
        default=[],
        metavar="NAME",
        help="names from `jaxdens models`",
    )
    _formulas(group)
    _hidden(compare)
    _panel(compare)
    _estimation(compare)
    _output(compare, report=False, table=True)

    backtest = command(
        "backtest",
        "forecast out of sample, and test the value at risk",
        "--example fed-funds --from 1963 --to 1998 --model ckls --start 240 --refit 12 --against euler",
    )
    _data(backtest)
    _driving(backtest)
    _model(backtest)
    _hidden(backtest)
    _estimation(backtest, errors=False).add_argument(
        "--max-iterations", type=int, metavar="N", help="stop each window's optimiser after N steps"
    )
    group = backtest.add_argument_group("forecasts")
    add, either = group.add_argument, group.add_mutually_exclusive_group(required=True).add_argument
    either("--start", dest="first", type=int, metavar="N", help="the number of values in the first fit")
    either("--start-date", dest="first", metavar="DATE", help="or the date before which they lie, such as 1990")
    add("--refit", type=int, default=1, metavar="N", help="fit again every N values (default 1)")
    add("--window", type=int, metavar="N", help="fit the last N values; by default all so far")
    add("--horizon", type=int, default=1, metavar="N", help="rows ahead (default 1)")
    add("--probability", type=number, default=0.01, help="of the quantile, or value at risk (default 0.01)")
    add("--paths", type=int, default=8192, metavar="N", help="for a forecast that is simulated (default 8192)")
    add("--against", metavar="NAME", help="a method such as euler, or a built-in model, to test for equal accuracy")
    _output(backtest)("--output", metavar="FILE", help="write the forecasts as CSV")

    nonparametric = command("nonparametric", "estimate sigma(x) by matching the kernel density", "FILE --scale 0.01")
    _data(nonparametric)
    add = nonparametric.add_argument_group("estimation").add_argument
    add("--bandwidth", help="a number, or paper, pricing, silverman or cv")
    add("--kernel", default="gaussian", choices=["gaussian", "gaussian4", "exponential", "sinusoidal", "epanechnikov"])
    add("--estimator", default="ols", choices=["ols", "fgls"], help="of the drift (default ols)")
    add("--literal", action="store_true", help="use the paper's formula as printed, which can turn negative")
    _output(nonparametric)

    simulate = command(
        "simulate",
        "write simulated paths as CSV",
        "--model gbm --param mu=0.05 --param sigma=0.2 --x0 100 --dt 1/252 --steps 500",
    )
    _known_model(simulate)
    _hidden(simulate)
    _panel(simulate, table=False)
    _driving(simulate)("--covariate-file", metavar="FILE", help="holds those columns, with a row for each value")
    add = simulate.add_argument_group("paths").add_argument
    add("--x0", type=_state, help="the first state, or a vector such as 4.6,0.04; if hidden, drawn by default")
    add("--dt", type=number, required=True, help="time per step, such as 1/252")
    add("--steps", type=int, required=True, help="how many steps")
    add("--paths", type=int, default=1, help="how many paths, a column each (default 1)")
    add("--seed", type=int, default=0, help="default 0")
    add("--output", metavar="FILE", help="default: standard output")

    price = command(
        "price",
        "price bonds and interest-rate derivatives, per unit of face value",
        "--load fit.json --rate 0.05 --maturity 1 5 10",
    )
    _known_model(price)
    add = price.add_argument_group("contract").add_argument
    add(
        "--contract",
        default="bond",
        choices=["bond", "call", "put", "cap", "floor", "swap"],
        help="calls and puts are on a bond (default bond)",
    )
    add("--rate", type=number, nargs="+", required=True, help="today's short rate, in decimals")
    add("--maturity", type=number, nargs="+", required=True, help="years from today")
    add("--expiry", type=number, help="of a call or put, in years from today")
    add("--strike", type=number, help="a bond price for calls and puts, otherwise a rate")
    add("--risk-price", type=number, help="a constant market price of risk (default 0)")
    _output(price, save=False, report=False)

    command("models", "list the built-in models", "")
    return parser
