"""Define the commands of the `bayespp` program, their flags and their help texts.

This module imports neither pandas nor JAX, so that `--help` answers at once.

Throughout, "model" alone means a statistical model, and not a weather model. A user describes one
in a TOML file (a spec), and the fitted model is saved in a file that ends in `.bpp`. A grid is
weather model output at the points of a map. A run is one forecast of a weather model from one
starting time, and the valid time is the time that is forecast. The response is the observed
variable. If it is binary, ordinal or categorical, its categories are called classes, and a label is
the name of a class. A model learns over time if it can use observations that arrive after it has
been fitted.

Each help text should make sense on its own, because users read it without this file.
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
  3    The command finished, but the model could not be fitted to some groups
       of rows, such as some stations of a model with the option by=station.
  130  The command was interrupted.
  143  The command was terminated, as by `kill`.

Run `bayespp COMMAND --help` for the options of a command.
Run `bayespp demo` for a complete example on simulated data."""
_DATA_HELP = "the data, as CSV, Parquet, Excel, R data, NetCDF, GRIB or Zarr files"
_MODEL_HELP = "the file of a fitted model, as written by `bayespp fit` or `bayespp auto`"
_PATTERNS_HELP = "give names or wildcard patterns, separated by commas"
_CONDITION_HELP = (
    "a condition compares one column with one value, using one of the operators '<', '<=', '>', "
    "'>=', '==' and '!=', and needs quotes in the shell"
)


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
            "--no-cache",
            action="store_true",
            help="do not store compiled numerical code on disk, which otherwise lets later "
            "commands start faster",
        )
        command.set_defaults(imports=[])
        if can_import:
            command.add_argument(
                "--import",
                action="append",
                dest="imports",
                metavar="FILE.py",
                help="first run this Python file, which defines any model classes, distribution "
                "families or functions of your own that the model uses; may be repeated",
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
        add_command(
            "update",
            "add new forecasts and observations to a saved model of the kind adaptive, "
            "sliding_window, blend or auto, or to one that contains such a model",
            can_import=True,
        )
    )
    _define_compare(
        add_command(
            "compare", "fit models and compare their scores on the same test rows", can_import=True
        )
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
        help="the column with the weather model's own forecast of the observed variable (default: "
        "the mean of --members, or else the column that is most correlated with the observations)",
    )
    add(
        "--members",
        type=_parse_names,
        metavar="COLUMNS",
        help="the columns that hold an ensemble forecast, with one column per member; "
        f"{_PATTERNS_HELP}, as in 'm1,m2,m3' or 'm*'",
    )
    _add_bounds(parser)
    add(
        "--predictors",
        type=_parse_names,
        metavar="COLUMNS",
        help=f"the columns to use as predictors; {_PATTERNS_HELP}, as in 'elevation,wind_*' "
        "(default: all columns except the observations, the ensemble members, the weights, the "
        "times, and the other columns that identify a row, such as station and member; see --role)",
    )
    add(
        "--exclude",
        type=_parse_names,
        metavar="COLUMNS",
        help="the columns not to use as predictors, such as those whose values are not yet "
        f"available when a forecast is made; {_PATTERNS_HELP}",
    )
    add(
        "--effort",
        type=int,
        choices=[1, 2, 3],
        default=2,
        help="how many types of model to try: 1 tries regressions and boosted trees, 2 adds neural "
        "networks and forests, and 3 adds boosted splines, tests on more rows and is the slowest "
        "(default: %(default)s)",
    )
    add(
        "--report",
        metavar="FILE.html",
        help="write a report on the models that were tried, and on which was chosen",
    )
    add(
        "--spec",
        metavar="FILE.toml",
        help="write the type and the options of the chosen model to a TOML file, with which "
        "`bayespp fit` can fit it again without a search",
    )
    _add_set_flag(parser)
    _add_reading_flags(parser)
    _add_execution_flags(parser, checkpoints=True)


def _define_check(parser: ArgumentParser) -> None:
    """Add the arguments of `bayespp check`."""
    add = parser.add_argument
    add("data", nargs="+", metavar="DATA", help=_DATA_HELP)
    add(
        "--response",
        metavar="COLUMN",
        help="the column of observations (default: obs, or else the only numeric column with a "
        "name such as observed, observation, obs_t2m or t2m_obs)",
    )
    add(
        "--by",
        type=_parse_names,
        default=[],
        metavar="COLUMNS",
        help="further columns that are needed to identify a row, separated by commas; for example, "
        "if each station and time has one row per measuring height, name the column of heights, "
        "so that those rows are not reported as conflicting duplicates",
    )
    add(
        "--members",
        type=_parse_names,
        metavar="COLUMNS",
        help="the columns that hold an ensemble forecast, with one column per member; "
        f"{_PATTERNS_HELP}, as in 'm1,m2,m3' or 'm*' (default: columns that are correlated "
        "with each other and have numbered names, such as m1, m2 and m3)",
    )
    _add_json_flag(parser)
    _add_reading_flags(parser)
    _add_response_type_flags(parser)


def _define_fit(parser: ArgumentParser) -> None:
    """Add the arguments of `bayespp fit`."""
    add = parser.add_argument
    add(
        "spec",
        metavar="SPEC.toml",
        help="a TOML file that gives the type of the model and its options",
    )
    add("data", nargs="+", metavar="DATA", help=_DATA_HELP)
    add("-o", "--output", required=True, metavar="MODEL.bpp", help="the model file to write")
    _add_set_flag(parser)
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
        help="the quantiles to write, given as probabilities that are separated by commas; 0.5 is "
        "the median (default: %(default)s)",
    )
    add(
        "--thresholds",
        type=_parse_numbers,
        default=[],
        metavar="LIST",
        help="also write the probability of exceeding each of these values, which are separated by "
        "commas, as in 0,5",
    )
    add(
        "--keep",
        type=_parse_names,
        default=[],
        metavar="COLUMNS",
        help="copy these columns of the data to the output; separate their names by commas",
    )
    add(
        "--verif",
        action="store_true",
        help="write the output in the NetCDF format that the separate verification program verif "
        "reads, including any observations in the data",
    )
    add(
        "--members",
        action="store_true",
        help="also write a calibrated ensemble, whose members are quantiles of the forecast in the "
        "rank order of the weather model's members; this needs a gridded ensemble as the data, and "
        "a .nc or .zarr file as the output",
    )
    add(
        "--map",
        metavar="FILE.png",
        help="draw maps of the forecast's mean, its spread and its probability of exceeding each "
        "of the --thresholds, for the earliest time that is forecast",
    )
    add(
        "--below",
        action="store_true",
        help="make --map show the probability of a value at or below each threshold, and not above",
    )
    _add_issue_times(parser, default="the start of the latest run in the data")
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
        help="files of new weather model forecasts, observations or both; if files disagree, the "
        "one listed later is used; not needed with --observations or --withdraw",
    )
    # With `nargs="*"`, argparse would not accept the files after a flag.
    data.required = False
    add(
        "--withdraw",
        action="append",
        default=[],
        metavar="FILE",
        help="make the model forget observations that turned out to be wrong; the file lists them "
        "in the columns station and valid_time; may be repeated",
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
        help="one TOML file per model, which gives its type and its options; if there is only one "
        "model, it is compared with a baseline; the baseline of the type Blend is the uncorrected "
        "weather models, that of a model whose formula has predictors is the type EMOS (ensemble "
        "model output statistics) with the same formula, and that of EMOS itself or any other "
        "model is climatology",
    )
    add("--data", required=True, nargs="+", metavar="DATA", help=_DATA_HELP)
    add(
        "--holdout",
        type=_parse_holdout,
        metavar="FRACTION|CONDITION",
        help="test the models on these rows, and train them on the others; give a fraction such as "
        "0.2 to test on the last fifth of the period, or a condition such as "
        f"'valid_time>=2024-01-01' to test on the rows that meet it; {_CONDITION_HELP}; cannot be "
        "combined with --folds or --block (default: 0.25)",
    )
    add(
        "--refit",
        metavar="DURATION",
        help="use leave-future-out validation: divide the test period of --holdout into intervals "
        "of this length, such as 7D or 12h, and fit the models again for each, to everything that "
        "was observed before the interval's first forecast was issued; use it for formulas with "
        "the terms walk (a random walk) or ar (an autoregression); cannot be combined with --folds "
        "or --block (default: fit the models once)",
    )
    add(
        "--block",
        metavar="COLUMN",
        help="use cross-validation (see --folds), and keep all rows with the same value in this "
        "column in one fold; with a column of years, for example, each year is forecast by models "
        "that were trained on other years",
    )
    add(
        "--folds",
        type=_parse_positive_integer,
        metavar="K",
        help="use cross-validation instead of --holdout: divide the rows into K parts (folds), and "
        "test on each in turn after training on the others; without --block, the folds are "
        "consecutive periods of time (default with --block: 5, or fewer if that column has fewer "
        "values)",
    )
    add(
        "--repeats",
        type=_parse_positive_integer,
        default=1,
        metavar="N",
        help="run the cross-validation N times, with a new random division into folds each time "
        "after the first; needs --folds or --block (default: %(default)s)",
    )
    add(
        "--seed",
        type=int,
        default=0,
        help="the seed for the random folds of --repeats (default: %(default)s)",
    )
    _add_set_flag(parser, target="every model")
    _add_issue_times(parser, default="the start of the first run on each day of the test period")
    _add_scoring_flags(
        parser,
        scored="model",
        default_reference="the baseline if only one model is given, and otherwise the first EMOS "
        "model, or else the first model",
    )
    _add_reading_flags(parser)
    _add_execution_flags(parser)


def _define_verify(parser: ArgumentParser) -> None:
    """Add the arguments of `bayespp verify`."""
    add = parser.add_argument
    add(
        "forecasts",
        nargs="+",
        metavar="FORECASTS",
        help="the forecast files to score; by default they must hold quantiles, in columns with "
        "names such as q0.1 and q0.9, or the probabilities of classes, in columns such as "
        "p_eq_snow; for other contents, see --members, --family and --probabilities",
    )
    add("data", metavar="DATA", help="the file that holds the observations")
    add(
        "--response",
        metavar="COLUMN",
        help="the column of observations (default: the column that is forecast in the first "
        "forecast file, if bayespp wrote that file, and otherwise obs)",
    )
    add(
        "--members",
        type=_parse_names,
        metavar="COLUMNS",
        help="read the forecast files as ensembles, with one member in each of these columns; "
        f"{_PATTERNS_HELP}, as in 'm1,m2,m3' or 'm*'",
    )
    add(
        "--family",
        help="read the forecast files as distributions of this family, such as normal, whose "
        "parameters are in the columns `location`, `scale` and one more for any shape parameter",
    )
    # In a file from bayespp, a column such as `p_eq_snow` is the probability of the class "snow".
    # `--probabilities` names other such columns, each as LABEL=COLUMN or just as COLUMN.
    add(
        "--probabilities",
        type=_parse_names,
        metavar="COLUMNS",
        help="read the forecast files as probabilities of classes, as in 'rain=p1,snow=p2'; a "
        "column that is named after its class needs no label, and nor does a single column with "
        "the probability of 1 or True",
    )
    add(
        "--response-type",
        choices=["continuous", "binary", "ordinal", "categorical", "circular"],
        help="the type of the observations, for files that do not record it; ordinal classes are "
        "in the order of their columns, unless they are numbers",
    )
    _add_bounds(parser)
    _add_scoring_flags(parser, scored="forecast", default_reference="the first file")
    _add_reading_flags(parser)


def _define_inspect(parser: ArgumentParser) -> None:
    """Add the arguments of `bayespp inspect`."""
    add = parser.add_argument
    add("model", metavar="MODEL.bpp", help=_MODEL_HELP)
    add(
        "--group",
        nargs="+",
        metavar="VALUE",
        help="for a model that was fitted separately to groups of rows, as with the option "
        "by=station, describe only one group, such as one station; give its value in each of the "
        "`by` columns, separated by spaces",
    )
    add(
        "--posterior",
        metavar="FILE.nc",
        help="write the posterior distribution of the model's parameters to a NetCDF file that the "
        "Python package ArviZ reads; only for the model types EMOS (a distributional regression) "
        "and Program (such a regression with your own NumPyro code)",
    )
    add(
        "--report",
        metavar="FILE.html",
        help="write a report with diagnostics of the fitted model, comparisons of its predictions "
        "with the observations, and the effects of its predictors",
    )
    _add_raw_flag(add)


def _add_reading_flags(parser: ArgumentParser) -> None:
    """Add the flags that control how tables and grids are read."""
    add = parser.add_argument_group("reading data").add_argument
    add(
        "--observations",
        action="append",
        metavar="FILE",
        help="read observations from this separate file, and match them to the forecasts by "
        "station and valid time (the time that is forecast); may be repeated",
    )
    add(
        "--where",
        action="append",
        default=[],
        metavar="CONDITION",
        help="use only the rows that meet a condition, such as 'lead_hours<=48' or "
        f"'valid_time<2024-01-01'; {_CONDITION_HELP}; repeat the flag to require several "
        "conditions",
    )
    add(
        "--role",
        action="append",
        default=[],
        type=_parse_assignment,
        metavar="ROLE=COLUMN",
        help="treat a column of your data as one of the columns that bayespp recognizes by name, "
        "as in valid_time=date; ROLE is station, init_time (the start of the weather model's run), "
        "valid_time (the time that is forecast), lead_hours (the hours between the two), model "
        "(the name of the weather model) or member (the ensemble member); may be repeated",
    )
    add(
        "--missing",
        action="extend",
        default=[],
        type=_parse_names,
        metavar="CODES",
        help="the numbers or words that mark a missing value in your files, separated by commas, "
        "as in -9999,M",
    )
    add(
        "--units",
        action="append",
        default=[],
        type=_parse_assignment,
        metavar="COLUMNS=UNIT",
        help="give the physical unit of a column, as in obs=mm, or of all columns that match a "
        "wildcard pattern, as in 'm*=K'; this overrides any unit in the file; may be repeated",
    )
    add(
        "--trace",
        action="append",
        default=[],
        type=_parse_trace,
        metavar="CODE=AMOUNT",
        help="replace the symbol that marks a trace of precipitation (too little to measure) with "
        "an amount, as in T=0.05; may be repeated",
    )
    add(
        "--time-format",
        metavar="PATTERN",
        help="how the times are written: a strptime pattern such as '%%d/%%m/%%Y %%H:%%M', the "
        "word 'unix' for Unix timestamps, or the word 'excel' for the day numbers of Excel "
        "(default: detected from the data)",
    )
    add(
        "--interval-label",
        choices=["start", "end"],
        help="for data whose times are intervals, whether a row's time is the start or the end of "
        "its interval; for 10:00-11:00, 'start' gives 10:00 and 'end' gives 11:00 (default: the "
        "end, unless the file gives only the start; a warning says which was used)",
    )
    add(
        "--decimal",
        choices=[".", ","],
        metavar="MARK",
        help="the decimal mark, '.' or ','; needed only if numbers such as 1,234 are ambiguous",
    )
    add(
        "--encoding",
        help="the character encoding of text files; needed only if it is not UTF-8, UTF-16 or "
        "Windows-1252",
    )
    add(
        "--table",
        metavar="NAME",
        help="the table to read from a file that has several: an Excel sheet, an R object, a file "
        "in a zip archive, or a section such as 'hourly' in a download from the weather service "
        "Open-Meteo",
    )
    add(
        "--checks",
        type=_parse_checks,
        default=True,
        metavar="false|CODES",
        help="turn off warnings about the data: 'false' turns off all checks of the data, and a "
        "list such as 'leak,gross_error' turns off only the warnings with those codes; a warning's "
        "code is the short name that it shows in square brackets",
    )

    add = parser.add_argument_group("reading grids").add_argument
    add(
        "--at",
        metavar="FILE",
        help="read gridded data, such as GRIB files, only at the stations that this file lists in "
        "the columns station, lat and lon (default: read every grid point)",
    )
    add(
        "--interpolate",
        choices=["nearest", "bilinear"],
        default="nearest",
        help="how to interpolate gridded data to the stations of --at (default: %(default)s)",
    )
    add(
        "--variables",
        type=_parse_names,
        default=[],
        metavar="NAMES",
        help=f"the variables to read from gridded data; {_PATTERNS_HELP} (default: all)",
    )
    add(
        "--accumulated",
        choices=["steps", "totals"],
        help="how to read gridded variables that accumulate from the start of the forecast, as "
        "precipitation often does; 'steps' gives the amount since the preceding lead time, so that "
        "totals of 2, 5 and 6 mm become 2, 3 and 1 mm, and 'totals' leaves the values unchanged "
        "(default: unchanged, with a warning)",
    )


def _add_execution_flags(parser: ArgumentParser, checkpoints: bool = False) -> None:
    """Add the flags for parallel work and, if `checkpoints` is true, for resuming a fit."""
    group = parser.add_argument_group("execution")
    exclusive = group.add_mutually_exclusive_group()
    exclusive.add_argument(
        "--workers",
        type=_parse_positive_integer,
        metavar="N",
        help="divide the work among N processes on this computer",
    )
    exclusive.add_argument(
        "--scheduler",
        metavar="ADDRESS",
        help="run the work on the Dask cluster whose scheduler has this address",
    )
    if checkpoints:
        group.add_argument(
            "--checkpoint",
            metavar="FOLDER",
            help="save intermediate results in this folder, so that an interrupted command "
            "continues from them when you run it again (default: a folder beside the output, which "
            "is removed once the model is written)",
        )


def _add_scoring_flags(parser: ArgumentParser, scored: str, default_reference: str) -> None:
    """Add the flags that choose the scores of `compare` and `verify`, and their output.

    The help of `--reference` calls what is scored `scored` ("model" or "forecast"), and describes
    its default by the text `default_reference`.
    """
    add = parser.add_argument_group("scores").add_argument
    add(
        "--reference",
        metavar="NAME",
        help=f"the {scored} against which the skill of the others is measured, where skill is the "
        "percentage by which the mean continuous ranked probability score (CRPS) is lower; give "
        "its file name without the folder and the extension; to compare with a column of the data "
        f"instead, see --raw (default: {default_reference})",
    )
    add(
        "--weights",
        metavar="COLUMN",
        help="the column of the data that gives each row's weight in the mean scores; a row with "
        "the weight 2 counts twice (default: every row counts once)",
    )
    add(
        "--thresholds",
        type=_parse_numbers,
        default=[],
        metavar="LIST",
        help="also assess the probability of exceeding each of these values, by Brier scores and "
        "reliability diagrams; separate the values by commas, as in 0,5",
    )
    add(
        "--by",
        type=_parse_names,
        default=[],
        metavar="COLUMNS",
        help="also give the scores separately for each value of a column, as with 'lead_hours', or "
        "for each combination of values of several, as with 'station,lead_hours'",
    )
    add("--report", metavar="FILE.html", help="write a report with the scores and figures")
    _add_raw_flag(add)
    _add_json_flag(parser)


def _add_raw_flag(add_argument: Callable[..., object]) -> None:
    """Add `--raw`, which names the weather model's own forecast, the baseline of a report."""
    add_argument(
        "--raw",
        type=_parse_names,
        metavar="COLUMNS",
        help="the column of the data with the weather model's own, uncorrected forecast, or the "
        "columns of its ensemble members, as in 'm*'; this affects only --report, which shows the "
        "improvement on that forecast; for `bayespp inspect`, it must be a column that the model "
        "uses (default: the columns in a model's option `forecast` or `members`, or else the "
        "predictor in its formula that is closest to the observations)",
    )


def _add_bounds(parser: ArgumentParser) -> None:
    """Add `--lower` and `--upper`, which give the bounds of the observed variable."""
    add = parser.add_argument
    add(
        "--lower",
        type=float,
        metavar="X",
        help="the smallest value that the observed variable can take, such as 0 for rain",
    )
    add(
        "--upper",
        type=float,
        metavar="X",
        help="the largest value that the observed variable can take, such as 100 for cloud cover "
        "in percent",
    )


def _add_json_flag(parser: ArgumentParser) -> None:
    """Add `--json`, whose value is "-", meaning standard output, if no file is given."""
    parser.add_argument(
        "--json",
        nargs="?",
        const="-",
        metavar="FILE",
        help="write the results as JSON to FILE, or to standard output if FILE is omitted",
    )


def _add_response_type_flags(parser: ArgumentParser) -> None:
    """Add the flags that give the type of the observed variable, and its classes."""
    parser.add_argument(
        "--response-type",
        choices=["continuous", "binary", "ordinal", "categorical", "count", "circular"],
        metavar="TYPE",
        help="the type of the observed variable: continuous, binary (two classes), ordinal "
        "(ordered classes), categorical (classes without an order), count, or circular for a "
        "direction in degrees (default: recognized from the data, except for counts)",
    )
    parser.add_argument(
        "--classes",
        metavar="LABELS",
        help="all classes of the observed variable, including any that do not occur in the data, "
        "separated by commas and from the lowest to the highest if they have an order, as in "
        "none,light,heavy (default: the classes that occur)",
    )


def _add_set_flag(parser: ArgumentParser, target: str = "the model") -> None:
    """Add the flags that set a model's options. The help calls the affected models `target`."""
    _add_response_type_flags(parser)
    parser.add_argument(
        "--observation-delay",
        metavar="DURATION",
        help="how long after its valid time an observation arrives, such as 90min, 6h or 2D; a "
        "model that learns over time uses no observation before then (default: no delay)",
    )
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        type=_parse_assignment,
        metavar="FIELD=VALUE",
        help=f"set an option of {target}, where FIELD is the option's name as in a model's TOML "
        "file, and VALUE replaces any value given there; for example, by=station fits each station "
        "separately, and lower=0 sets a lower bound; separate the items of a list by commas; may "
        "be repeated",
    )


def _add_issue_times(parser: ArgumentParser, default: str) -> None:
    """Add `--issue-times`. The text `default` describes its default in the help."""
    parser.add_argument(
        "--issue-times",
        type=_parse_names,
        metavar="LIST",
        help="only for the model type Blend, which combines several weather models: the times at "
        "which to make a forecast, each from the weather model runs that were available by then; "
        "give times separated by commas, as in '2024-03-01T06:00,2024-03-01T18:00', or a range "
        "FIRST..LAST, as in '2024-03-01T06:00..2024-03-31T06:00' for 06:00 UTC on every day of "
        f"March (default: {default})",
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
    """Split text of the form CODE=AMOUNT into the symbol for a trace of rain and its amount."""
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
    """Parse a decimal fraction such as 0.2 as a float, and return other text unchanged."""
    return float(text) if re.fullmatch(r"0?\.\d+", text) else text
