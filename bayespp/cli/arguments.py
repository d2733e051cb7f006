"""Define the commands of the `bayespp` program, their flags and their help texts.

This module imports neither pandas nor JAX, so that `--help` answers at once.

The help texts use these terms:

- A model is a statistical method, as opposed to a weather model. A spec is a TOML file that sets a
  model's options (its fields), and a model file holds a fitted model.
- The response is the observed column that a model forecasts. A raw forecast is a weather model's
  own, uncorrected forecast of it.
- A model with the field `by` is fitted separately to each group of rows, such as each station.
- A grid is weather-model output at many spatial points. A run is one forecast of the weather model
  from one starting time (`init_time`). The `valid_time` is the time that is forecast, and
  `lead_hours` is their difference. An ensemble is a set of alternative forecasts, its members.
- A role is the standard name of a column that identifies a row, such as `station` or `valid_time`.
- Each warning has a code, which is a short name for its cause. For example, `leak` means that a
  predictor seems to be computed from the response, and `gross_error` that an observation is
  implausible.
- A time-adaptive model keeps learning from new observations after it has been fitted.
- A blend is a model that combines all the runs that are available when its forecast is issued.
- EMOS (ensemble model output statistics) is a distributional regression, and a Program is such a
  regression that the user extends with a NumPyro function.
"""

import argparse
import math
import re
from argparse import ArgumentParser, ArgumentTypeError
from collections.abc import Callable

from bayespp.version import __version__

_EPILOG = """\
exit status:
  0    The command succeeded.
  2    The command stopped with an error, which is explained in its message.
  3    The command finished, but some groups of a model with `by` failed.
  130  The command was interrupted.
  143  The command was terminated, as by `kill`.

Run `bayespp COMMAND --help` for the options of a command.
Run `bayespp demo` for a complete example on simulated data."""
_DATA_HELP = "the data, as CSV, Parquet, Excel, R data, NetCDF, GRIB or Zarr files"
_MODEL_HELP = "the file of a fitted model"


def build_parser() -> ArgumentParser:
    """Build the parser for the program and all its commands."""
    parser = ArgumentParser(
        "bayespp",
        description="Turn raw weather-model output into calibrated probability forecasts.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"bayespp {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def add_command(name: str, summary: str, can_import: bool = False) -> ArgumentParser:
        """Add a command with the flag `--no-cache` and, if `can_import` is true, `--import`."""
        command = commands.add_parser(
            name, help=summary, description=summary.capitalize() + ".", allow_abbrev=False
        )
        command.add_argument(
            "--no-cache", action="store_true", help="do not keep compiled code on disk for reuse"
        )
        command.set_defaults(imports=[])
        if can_import:
            command.add_argument(
                "--import",
                action="append",
                dest="imports",
                metavar="FILE.py",
                help="first run this Python file, which defines your own methods, distribution "
                "families or functions; may be repeated",
            )
        # argparse would otherwise mistake the value in `--thresholds -5,0` for another flag.
        command._negative_number_matcher = re.compile(r"-\.?\d")
        return command

    _define_demo(add_command("demo", "run a complete example on simulated data"))
    _define_auto(add_command("auto", "find the best model for a table, fit it and save it"))
    _define_check(add_command("check", "describe a table and report data that looks wrong"))
    _define_fit(add_command("fit", "fit a model and save it", can_import=True))
    _define_predict(add_command("predict", "write forecasts from a saved model", can_import=True))
    _define_update(
        add_command("update", "update a time-adaptive model with new observations", can_import=True)
    )
    _define_compare(
        add_command("compare", "compare models on the same held-out rows", can_import=True)
    )
    _define_verify(add_command("verify", "score forecast files from bayespp or any other source"))
    _define_inspect(add_command("inspect", "describe a saved model", can_import=True))
    return parser


def _define_demo(parser: ArgumentParser) -> None:
    """Add the arguments of `bayespp demo`."""
    parser.add_argument(
        "-o",
        "--output",
        default="bayespp-demo",
        metavar="FOLDER",
        help="the folder for the data, model, forecasts and report (default: %(default)s)",
    )


def _define_auto(parser: ArgumentParser) -> None:
    """Add the arguments of `bayespp auto`."""
    add = parser.add_argument
    add("data", nargs="+", metavar="DATA", help=_DATA_HELP)
    add("-o", "--output", required=True, metavar="MODEL.bpp", help="the model file to write")
    add("--response", required=True, metavar="COLUMN", help="the column of observations")
    add(
        "--forecast",
        metavar="COLUMN",
        help="the column of raw forecasts (default: the ensemble mean, or else the column that "
        "tracks the observations best)",
    )
    add(
        "--members",
        type=_parse_names,
        metavar="GLOBS",
        help="the columns of the ensemble members, as in 'm*'",
    )
    _add_bounds(parser)
    add(
        "--predictors",
        type=_parse_names,
        metavar="GLOBS",
        help="the columns to use as predictors (default: all other columns)",
    )
    add(
        "--exclude",
        type=_parse_names,
        metavar="GLOBS",
        help="columns not to use, such as those that are unknown when a forecast is made",
    )
    add(
        "--effort",
        type=int,
        choices=[1, 2, 3],
        default=2,
        help="how thoroughly to search; higher levels try more methods (default: %(default)s)",
    )
    add("--report", metavar="FILE.html", help="write a report of the models tried and the choice")
    add("--spec", metavar="FILE.toml", help="write the chosen model as a spec for `bayespp fit`")
    _add_spec_overrides(parser)
    _add_reading_flags(parser)
    _add_execution_flags(parser, checkpoints=True)


def _define_check(parser: ArgumentParser) -> None:
    """Add the arguments of `bayespp check`."""
    add = parser.add_argument
    add("data", nargs="+", metavar="DATA", help=_DATA_HELP)
    add("--response", metavar="COLUMN", help="the column of observations")
    add(
        "--by",
        type=_parse_names,
        default=[],
        metavar="COLUMNS",
        help="the columns that distinguish rows with the same station and times",
    )
    add(
        "--members",
        type=_parse_names,
        metavar="GLOBS",
        help="the columns of the ensemble members (default: columns with numbered names, such as "
        "m1 and m2, and similar values)",
    )
    _add_json_flag(parser)
    _add_reading_flags(parser)


def _define_fit(parser: ArgumentParser) -> None:
    """Add the arguments of `bayespp fit`."""
    add = parser.add_argument
    add("spec", metavar="SPEC.toml", help="the spec, a TOML file that describes the model")
    add("data", nargs="+", metavar="DATA", help=_DATA_HELP)
    add("-o", "--output", required=True, metavar="MODEL.bpp", help="the model file to write")
    _add_spec_overrides(parser)
    _add_reading_flags(parser)
    _add_execution_flags(parser, checkpoints=True)


def _define_predict(parser: ArgumentParser) -> None:
    """Add the arguments of `bayespp predict`."""
    add = parser.add_argument
    add("model", metavar="MODEL.bpp", help=_MODEL_HELP)
    add("data", nargs="+", metavar="DATA", help=_DATA_HELP)
    add(
        "-o",
        "--output",
        required=True,
        metavar="OUT",
        help="the forecast file to write, whose name must end in .csv, .parquet, .nc or .zarr",
    )
    add(
        "--quantiles",
        type=_parse_numbers,
        default="0.05,0.1,0.25,0.5,0.75,0.9,0.95",
        metavar="LIST",
        help="the levels of the quantiles to write (default: %(default)s)",
    )
    add(
        "--thresholds",
        type=_parse_numbers,
        default=[],
        metavar="LIST",
        help="write the probability of exceeding each of these values",
    )
    add(
        "--keep",
        type=_parse_names,
        default=[],
        metavar="COLUMNS",
        help="copy these columns of the data to the output",
    )
    add(
        "--verif",
        action="store_true",
        help="write NetCDF for the verification program verif, including any observations",
    )
    add("--members", action="store_true", help="for a grid, also write calibrated ensemble members")
    add(
        "--map",
        metavar="FILE.png",
        help="draw maps of the mean, the spread and the probabilities at the first valid time",
    )
    add(
        "--below",
        action="store_true",
        help="make the maps show the probability of a value at or below each threshold",
    )
    _add_issue_times(parser, default="the time of the latest run")
    _add_reading_flags(parser)
    _add_execution_flags(parser)


def _define_update(parser: ArgumentParser) -> None:
    """Add the arguments of `bayespp update`."""
    add = parser.add_argument
    add("model", metavar="MODEL.bpp", help=_MODEL_HELP)
    data = add(
        "data",
        nargs="+",
        default=[],
        metavar="DATA",
        help="files of forecasts, observations or both, of which later ones correct earlier ones; "
        "not needed with --observations or --withdraw",
    )
    # With `nargs="*"`, argparse would not accept the files after a flag.
    data.required = False
    add(
        "--withdraw",
        action="append",
        default=[],
        metavar="FILE",
        help="remove the observations at the stations and valid times in this file from the model; "
        "may be repeated",
    )
    add(
        "-o",
        "--output",
        metavar="NEW.bpp",
        help="the model file to write (default: replace MODEL.bpp)",
    )
    _add_reading_flags(parser)
    _add_execution_flags(parser, checkpoints=True)


def _define_compare(parser: ArgumentParser) -> None:
    """Add the arguments of `bayespp compare`."""
    add = parser.add_argument
    add(
        "specs",
        nargs="+",
        metavar="SPEC.toml",
        help="the TOML files that describe the models; a single model is compared with a simpler "
        "baseline, such as climatology",
    )
    add("--data", required=True, nargs="+", metavar="DATA", help=_DATA_HELP)
    add(
        "--holdout",
        type=_parse_holdout,
        metavar="TEST",
        help="the test rows, given as a condition such as 'year>=2009' or as the final fraction "
        "of the period (default: 0.25)",
    )
    add(
        "--block",
        metavar="COLUMN",
        help="cross-validate, keeping rows with the same value of this column in the same fold",
    )
    add(
        "--folds",
        type=_parse_positive_integer,
        metavar="K",
        help="cross-validate with K folds (default with --block: 5)",
    )
    add(
        "--repeats",
        type=_parse_positive_integer,
        default=1,
        metavar="N",
        help="cross-validate N times, with random folds after the first (default: %(default)s)",
    )
    add("--seed", type=int, default=0, help="the seed for the random folds (default: %(default)s)")
    _add_spec_overrides(parser)
    _add_issue_times(parser, default="the time of each day's first run")
    _add_scoring_flags(parser)
    _add_reading_flags(parser)
    _add_execution_flags(parser)


def _define_verify(parser: ArgumentParser) -> None:
    """Add the arguments of `bayespp verify`."""
    add = parser.add_argument
    add(
        "forecasts",
        nargs="+",
        metavar="FORECASTS",
        help="the forecast files, which hold quantiles in columns such as q0.1, ensemble members, "
        "or the parameters of a distribution",
    )
    add("data", metavar="DATA", help="the file that holds the observations")
    add(
        "--response",
        metavar="COLUMN",
        help="the column of observations (default: the one named in the forecast file, or obs)",
    )
    add(
        "--members",
        type=_parse_names,
        metavar="GLOBS",
        help="read the forecasts as an ensemble whose members are these columns",
    )
    add(
        "--family",
        help="read the forecasts as distributions of this family, such as normal, with their "
        "parameters in the columns `location` and `scale`",
    )
    _add_bounds(parser)
    _add_scoring_flags(parser)
    _add_reading_flags(parser)


def _define_inspect(parser: ArgumentParser) -> None:
    """Add the arguments of `bayespp inspect`."""
    add = parser.add_argument
    add("model", metavar="MODEL.bpp", help=_MODEL_HELP)
    add(
        "--group",
        nargs="+",
        metavar="VALUE",
        help="describe only the group that has these values in the model's `by` columns",
    )
    add(
        "--posterior",
        metavar="FILE.nc",
        help="write the posterior distribution of an EMOS or Program model in the format of ArviZ",
    )
    add(
        "--report",
        metavar="FILE.html",
        help="write a report of the model's diagnostics, predictive checks and effects",
    )
    _add_raw_flag(add)


def _add_reading_flags(parser: ArgumentParser) -> None:
    """Add the flags that control how tables and grids are read."""
    add = parser.add_argument_group("reading data").add_argument
    add(
        "--observations",
        action="append",
        metavar="FILE",
        help="take observations from this file, by station and valid time; may be repeated",
    )
    add(
        "--where",
        action="append",
        default=[],
        metavar="CONDITION",
        help="keep only the rows that meet a condition such as 'year<2009'; may be repeated",
    )
    add(
        "--role",
        action="append",
        default=[],
        type=_parse_assignment,
        metavar="ROLE=COLUMN",
        help="say which column of your data stands for one of the standard columns station, "
        "init_time, valid_time, lead_hours, model (the weather model) and member, as in "
        "valid_time=date; may be repeated",
    )
    add(
        "--missing",
        action="extend",
        default=[],
        type=_parse_names,
        metavar="CODES",
        help="the codes that stand for a missing value, as in -9999,M",
    )
    add(
        "--units",
        action="append",
        default=[],
        type=_parse_assignment,
        metavar="COLUMNS=UNIT",
        help="declare the unit of columns, as in obs=mm or 'm*=K', overriding any unit in the "
        "file; may be repeated",
    )
    add(
        "--trace",
        action="append",
        default=[],
        type=_parse_trace,
        metavar="CODE=AMOUNT",
        help="replace the code for a trace of precipitation with an amount, as in T=0.05; may be "
        "repeated",
    )
    add(
        "--time-format",
        metavar="PATTERN",
        help="the format of the times: a pattern such as '%%d/%%m/%%Y %%H:%%M', unix or excel",
    )
    add(
        "--interval-label",
        choices=["start", "end"],
        help="the end of an interval such as 10:00-11:00 that becomes the row's time",
    )
    add(
        "--decimal",
        choices=[".", ","],
        metavar="MARK",
        help="the decimal mark, '.' or ',', for a file in which it is ambiguous",
    )
    add("--encoding", help="the encoding of text files that are not UTF-8, UTF-16 or Windows-1252")
    add(
        "--table",
        metavar="NAME",
        help="the table to read from a file that has several: an Excel sheet, an R object, a file "
        "in a zip archive, or a time resolution of Open-Meteo such as hourly",
    )
    add(
        "--checks",
        type=_parse_checks,
        default=True,
        metavar="false|CODES",
        help="turn off all checks of the data with false, or turn off the warnings with the given "
        "codes, which each warning shows in brackets, as in leak,gross_error",
    )

    add = parser.add_argument_group("reading grids").add_argument
    add(
        "--at",
        metavar="FILE",
        help="read the grid at the stations in this file, which has the columns station, lat and "
        "lon",
    )
    add(
        "--interpolate",
        choices=["nearest", "bilinear"],
        default="nearest",
        help="how to interpolate the grid to those stations (default: %(default)s)",
    )
    add(
        "--variables",
        type=_parse_names,
        default=[],
        metavar="GLOBS",
        help="the variables to read from the grid (default: all)",
    )
    add(
        "--accumulated",
        choices=["steps", "totals"],
        help="whether to convert running totals, such as precipitation, to amounts per time step "
        "or to keep them as totals",
    )


def _add_execution_flags(parser: ArgumentParser, checkpoints: bool = False) -> None:
    """Add the flags for parallel work and, if `checkpoints` is true, for resuming a fit."""
    group = parser.add_argument_group("execution")
    exclusive = group.add_mutually_exclusive_group()
    exclusive.add_argument(
        "--workers",
        type=_parse_positive_integer,
        metavar="N",
        help="divide the work among N local processes",
    )
    exclusive.add_argument(
        "--scheduler", metavar="ADDRESS", help="run the work on the Dask cluster at this address"
    )
    if checkpoints:
        group.add_argument(
            "--checkpoint",
            metavar="FOLDER",
            help="keep finished work in this folder, so that an interrupted command can resume "
            "(default: a folder beside the output, which is removed once the model is written)",
        )


def _add_scoring_flags(parser: ArgumentParser) -> None:
    """Add the flags that choose the scores of `compare` and `verify`, and their output."""
    add = parser.add_argument_group("scores").add_argument
    add("--reference", metavar="NAME", help="the model or forecast that skill is measured against")
    add("--weights", metavar="COLUMN", help="weight the scores by this column of the data")
    add(
        "--thresholds",
        type=_parse_numbers,
        default=[],
        metavar="LIST",
        help="the thresholds for Brier scores and reliability diagrams, as in 0,5",
    )
    add(
        "--by",
        type=_parse_names,
        default=[],
        metavar="COLUMNS",
        help="also give the scores for each combination of values in these columns",
    )
    add("--report", metavar="FILE.html", help="write a report with the scores and figures")
    _add_raw_flag(add)
    _add_json_flag(parser)


def _add_raw_flag(add_argument: Callable[..., object]) -> None:
    """Add `--raw`, which names the raw forecast that a report uses as a reference."""
    add_argument(
        "--raw",
        type=_parse_names,
        metavar="COLUMNS",
        help="the column of raw forecasts, or the ensemble's members, that the report uses as a "
        "reference (default: found from the models' settings)",
    )


def _add_bounds(parser: ArgumentParser) -> None:
    """Add `--lower` and `--upper`, which give the bounds of the response."""
    add = parser.add_argument
    add("--lower", type=float, metavar="X", help="the smallest value that can be observed")
    add("--upper", type=float, metavar="X", help="the largest value that can be observed")


def _add_json_flag(parser: ArgumentParser) -> None:
    """Add `--json`, whose value is "-", meaning standard output, if no file is given."""
    parser.add_argument(
        "--json",
        nargs="?",
        const="-",
        metavar="FILE",
        help="write the results as JSON to FILE, or to standard output if FILE is omitted",
    )


def _add_spec_overrides(parser: ArgumentParser) -> None:
    """Add `--set`, which overrides a field of the model's spec."""
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        type=_parse_assignment,
        metavar="FIELD=VALUE",
        help="set a field of the model, as in by=station; may be repeated",
    )


def _add_issue_times(parser: ArgumentParser, default: str) -> None:
    """Add `--issue-times`. The text `default` describes its default in the help."""
    parser.add_argument(
        "--issue-times",
        type=_parse_names,
        metavar="LIST",
        help="the times at which a blend issues its forecasts; FIRST..LAST gives one for every day "
        f"of that period (default: {default})",
    )


def _parse_names(text: str) -> list[str]:
    """Split text at its commas, and drop the blank entries."""
    return [part.strip() for part in text.split(",") if part.strip()]


def _parse_numbers(text: str) -> list[float]:
    """Parse finite numbers that are separated by commas."""
    message = f"{text!r} is not a list of finite numbers such as 0.1,0.5,0.9"
    try:
        values = [float(part) for part in _parse_names(text)]
    except ValueError:
        raise ArgumentTypeError(message) from None
    if not all(map(math.isfinite, values)):
        raise ArgumentTypeError(message)
    return values


def _parse_assignment(text: str) -> tuple[str, str]:
    """Split text of the form NAME=VALUE into the name and the value."""
    name, equals_sign, value = text.partition("=")
    if not equals_sign:
        raise ArgumentTypeError(f"{text!r} must have the form NAME=VALUE")
    return name.strip(), value.strip()


def _parse_trace(text: str) -> tuple[str, float]:
    """Split text of the form CODE=AMOUNT into the code and the number."""
    code, _, amount_text = text.partition("=")
    amounts = _parse_numbers(amount_text)
    if len(amounts) != 1:
        raise ArgumentTypeError(f"{text!r} must have the form CODE=AMOUNT, as in T=0")
    return code.strip(), amounts[0]


def _parse_positive_integer(text: str) -> int:
    """Parse an integer of at least 1."""
    if not text.isdigit() or int(text) < 1:
        raise ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)


def _parse_checks(text: str) -> bool | list[str]:
    """Parse "true" or "false" as a boolean, and anything else as a list of warning codes."""
    return {"true": True, "false": False}.get(text.strip().lower(), _parse_names(text))


def _parse_holdout(text: str) -> str | float:
    """Parse a decimal fraction such as 0.2 as a float, and leave a condition as text."""
    return float(text) if re.fullmatch(r"0?\.\d+", text) else text
