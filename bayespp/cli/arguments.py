"""The commands and their flags. Nothing heavy is imported, so `--help` answers at once."""

import argparse
import math
import re

from bayespp.version import __version__

_EPILOG = """exit status: 0 done; 2 nothing done, see the message; 3 done, but some groups failed.
Run `bayespp COMMAND --help` for a command's options, and `bayespp demo` to see it all work."""


def _numbers(text: str) -> list[float]:
    try:
        values = [float(part) for part in text.split(",") if part.strip()]
    except ValueError:
        values = [math.nan]
    if not all(map(math.isfinite, values)):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of numbers such as 0.1,0.5,0.9")
    return values


def _names(text: str) -> list[str]:
    return [part.strip() for part in text.split(",") if part.strip()]


def _pair(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} must have the form NAME=VALUE")
    return name.strip(), value.strip()


def _trace(text: str) -> tuple[str, float]:
    code, _, amount = text.partition("=")
    if len(values := _numbers(amount)) != 1:
        raise argparse.ArgumentTypeError(f"{text!r} must have the form CODE=AMOUNT, as in T=0")
    return code.strip(), values[0]


def _count(text: str) -> int:
    if not text.isdigit() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)


def _checks(text: str) -> bool | list[str]:
    return {"true": True, "false": False}.get(text.strip().lower(), _names(text))


def _holdout(text: str) -> str | float:
    return float(text) if re.fullmatch(r"0?\.\d+", text) else text


def _reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading data").add_argument
    add(
        "--observations",
        action="append",
        metavar="FILE",
        help="join these on station and valid time",
    )
    add(
        "--where",
        action="append",
        default=[],
        metavar="CONDITION",
        help="keep rows, as in 'year<2009'; may be repeated",
    )
    add(
        "--role",
        action="append",
        default=[],
        type=_pair,
        metavar="ROLE=COLUMN",
        help="as in valid_time=date; may be repeated",
    )
    add(
        "--missing",
        action="extend",
        default=[],
        type=_names,
        metavar="CODES",
        help="codes for missing values, as in -9999,M",
    )
    add(
        "--units",
        action="append",
        default=[],
        type=_pair,
        metavar="COLUMNS=UNIT",
        help="as in obs=mm or 'm*=K', in place of what a file says; may be repeated",
    )
    add(
        "--trace",
        action="append",
        default=[],
        type=_trace,
        metavar="CODE=AMOUNT",
        help="text that stands for a trace of rain, as in T=0.05",
    )
    add("--time-format", metavar="PATTERN", help="as in '%%d/%%m/%%Y %%H:%%M', or unix or excel")
    add(
        "--decimal",
        choices=[".", ","],
        metavar="MARK",
        help="the decimal mark, if the file leaves it open",
    )
    add("--encoding", help="for text that is not UTF-8, UTF-16 or Windows-1252")
    add("--table", metavar="NAME", help="the sheet, R object, zipped file or Open-Meteo step")
    add(
        "--checks",
        type=_checks,
        default=True,
        metavar="false|CODES",
        help="turn off all checks of the data, or the warnings with these codes, as in leak,gross_error",
    )
    add = parser.add_argument_group("reading grids").add_argument
    add("--at", metavar="FILE", help="read it at these stations, which have lat and lon")
    add(
        "--interpolate",
        choices=["nearest", "bilinear"],
        default="nearest",
        help="default: %(default)s",
    )
    add("--variables", type=_names, default=[], metavar="GLOBS", help="default: all")
    add("--accumulated", choices=["steps", "totals"], help="what a running total is read as")


def _running(parser: argparse.ArgumentParser, checkpoints: bool = False) -> None:
    group = parser.add_argument_group("running")
    either = group.add_mutually_exclusive_group()
    either.add_argument(
        "--workers", type=_count, metavar="N", help="share the work among N local processes"
    )
    either.add_argument("--scheduler", metavar="ADDRESS", help="share it on a running Dask cluster")
    if checkpoints:
        group.add_argument(
            "--checkpoint",
            metavar="FOLDER",
            help="keep finished work here (default: beside the output, until it is written)",
        )


def _scoring(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("scores").add_argument
    add("--reference", metavar="NAME", help="what skill is measured against")
    add(
        "--thresholds",
        type=_numbers,
        default=[],
        metavar="LIST",
        help="for Brier scores and reliability, as in 0,5",
    )
    add(
        "--by",
        type=_names,
        default=[],
        metavar="COLUMNS",
        help="also print scores for these groups",
    )
    add("--report", metavar="FILE.html", help="write a page with figures")
    _json(parser)


def _choosing(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--response", required=True, metavar="COLUMN", help="the observed column")
    add("--forecast", metavar="COLUMN", help="default: the one that follows the response best")
    add("--members", type=_names, metavar="GLOBS", help="the columns of an ensemble, as in 'm*'")
    add("--lower", type=float, metavar="X", help="the least value that the response can have")
    add("--upper", type=float, metavar="X", help="the greatest")
    add("--predictors", type=_names, metavar="GLOBS", help="default: all other columns")
    add("--exclude", type=_names, metavar="GLOBS", help="columns that are not known beforehand")
    add("--effort", type=int, choices=[1, 2, 3], default=2, help="default: %(default)s")
    add("--report", metavar="FILE.html", help="write a page of the trials and the decisions")
    add("--spec", metavar="FILE.toml", help="write the chosen model's spec, for `bayespp fit`")
    _overrides(parser)


def _json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--json",
        nargs="?",
        const="-",
        metavar="FILE",
        help="write the figures as JSON (to the screen, without FILE)",
    )


def _overrides(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        type=_pair,
        metavar="FIELD=VALUE",
        help="change a field of the spec, as in by=station",
    )


def _issue_times(parser: argparse.ArgumentParser, default: str) -> None:
    parser.add_argument(
        "--issue-times",
        type=_names,
        metavar="LIST",
        help=f"for a blend: times, or FIRST..LAST for every day (default: {default})",
    )


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "bayespp",
        description="Calibrated probability forecasts from raw weather-model output.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"bayespp {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str, takes_models: bool = True) -> argparse.ArgumentParser:
        own = commands.add_parser(
            name, help=text, description=text.capitalize() + ".", allow_abbrev=False
        )
        own.add_argument(
            "--no-cache", action="store_true", help="do not keep compiled code between runs"
        )
        own.set_defaults(imports=[])
        if takes_models:
            own.add_argument(
                "--import",
                action="append",
                dest="imports",
                metavar="FILE.py",
                help="run this file first, for your own methods and families; may be repeated",
            )
        # So that `--thresholds -5,0` is a value.
        own._negative_number_matcher = re.compile(r"-\.?\d")
        return own

    data: dict = {
        "nargs": "+",
        "metavar": "DATA",
        "help": "CSV, Parquet, Excel, R, NetCDF, GRIB, Zarr",
    }
    demo = command("demo", "run the whole job on simulated data and write a report", False)
    demo.add_argument(
        "-o", "--output", default="bayespp-demo", metavar="FOLDER", help="default: %(default)s"
    )

    auto = command("auto", "find the best model for a table, and save it", False)
    auto.add_argument("data", **data)
    auto.add_argument("-o", "--output", required=True, metavar="MODEL.bpp")
    _choosing(auto)
    _reading(auto)
    _running(auto, checkpoints=True)

    check = command("check", "say what a table holds, and what looks wrong in it", False)
    check.add_argument("data", **data)
    check.add_argument("--response", metavar="COLUMN", help="the observed column")
    check.add_argument(
        "--by",
        type=_names,
        default=[],
        metavar="COLUMNS",
        help="these tell apart rows with the same station and times",
    )
    check.add_argument(
        "--members", type=_names, metavar="GLOBS", help="default: numbered columns that agree"
    )
    _json(check)
    _reading(check)

    fit = command("fit", "fit a model and save it")
    fit.add_argument("spec", metavar="SPEC.toml")
    fit.add_argument("data", **data)
    fit.add_argument("-o", "--output", required=True, metavar="MODEL.bpp")
    _overrides(fit)
    _reading(fit)
    _running(fit, checkpoints=True)

    predict = command("predict", "write forecasts from a saved model")
    predict.add_argument("model", metavar="MODEL.bpp")
    predict.add_argument("data", **data)
    predict.add_argument(
        "-o", "--output", required=True, metavar="OUT", help="ends in .csv, .parquet, .nc or .zarr"
    )
    predict.add_argument(
        "--quantiles",
        type=_numbers,
        default="0.05,0.1,0.25,0.5,0.75,0.9,0.95",
        metavar="LIST",
        help="default: %(default)s",
    )
    predict.add_argument(
        "--thresholds",
        type=_numbers,
        default=[],
        metavar="LIST",
        help="write the chance of more than each",
    )
    predict.add_argument(
        "--keep",
        type=_names,
        default=[],
        metavar="COLUMNS",
        help="copy these columns to the output",
    )
    predict.add_argument(
        "--verif",
        action="store_true",
        help="write NetCDF in the layout of the program verif, with any observations",
    )
    add = predict.add_argument
    add("--members", action="store_true", help="on a grid, write calibrated members too")
    add("--map", metavar="FILE.png", help="draw the mean, spread and chances of the first time")
    add("--below", action="store_true", help="map the chance of at most each threshold")
    _issue_times(predict, "the latest run")
    _reading(predict)
    _running(predict)

    update = command("update", "give a time-adaptive model new observations")
    update.add_argument("model", metavar="MODEL.bpp")
    update.add_argument("data", **data)
    update.add_argument("-o", "--output", metavar="NEW.bpp", help="default: replace MODEL.bpp")
    _reading(update)
    _running(update, checkpoints=True)

    compare = command("compare", "score models out of sample on the same rows")
    compare.add_argument(
        "specs", nargs="+", metavar="SPEC.toml", help="a single spec gets a fitting baseline"
    )
    compare.add_argument("--data", required=True, **data)
    compare.add_argument(
        "--holdout",
        type=_holdout,
        metavar="TEST",
        help="a condition such as 'year>=2009', or the last fraction (default: 0.25)",
    )
    compare.add_argument(
        "--block",
        metavar="COLUMN",
        help="cross-validate, keeping each value of this column in one fold",
    )
    compare.add_argument(
        "--folds",
        type=_count,
        metavar="K",
        help="cross-validate in K folds (default with --block: 5)",
    )
    compare.add_argument(
        "--repeats",
        type=_count,
        default=1,
        metavar="N",
        help="repeat the cross-validation with random folds",
    )
    compare.add_argument("--seed", type=int, default=0, help="for the random folds")
    _overrides(compare)
    _issue_times(compare, "each day's first run")
    _scoring(compare)
    _reading(compare)
    _running(compare)

    verify = command("verify", "score forecasts that were made anywhere", False)
    verify.add_argument(
        "forecasts",
        nargs="+",
        metavar="FORECASTS",
        help="quantile columns (q0.1, …), members, or parameters",
    )
    verify.add_argument("data", metavar="DATA", help="the observations")
    verify.add_argument(
        "--response", metavar="COLUMN", help="default: the one that the forecasts name, or obs"
    )
    verify.add_argument(
        "--members", type=_names, metavar="GLOBS", help="the forecasts are these ensemble columns"
    )
    verify.add_argument(
        "--family", help="the forecasts are this family's `location` and `scale` columns"
    )
    verify.add_argument(
        "--lower", type=float, metavar="X", help="the least value that the response can have"
    )
    verify.add_argument("--upper", type=float, metavar="X", help="the greatest")
    _scoring(verify)
    _reading(verify)

    inspect = command("inspect", "describe a saved model")
    inspect.add_argument("model", metavar="MODEL.bpp")
    inspect.add_argument(
        "--group", nargs="+", metavar="VALUE", help="describe one group of a model with `by`"
    )
    inspect.add_argument(
        "--posterior", metavar="FILE.nc", help="write the posterior of EMOS or a Program, for ArviZ"
    )
    inspect.add_argument(
        "--report", metavar="FILE.html", help="write a page of its diagnostics, checks and effects"
    )
    return parser
