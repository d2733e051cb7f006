"""The command `bayespp demo`, which runs a complete example on simulated rainfall.

It runs three other commands, and prints each as a user would type it. `auto` selects a statistical
model, fits it and saves it as a .bpp file. `predict` writes its forecasts, and `verify` scores
them.
"""

import shlex
from argparse import Namespace
from pathlib import Path

from bayespp.cli.arguments import build_parser
from bayespp.cli.evaluating import run_verify
from bayespp.cli.models import run_auto
from bayespp.cli.predicting import run_predict
from bayespp.errors import SpecError
from bayespp.io.storage.atomic import atomic_write, write_text
from bayespp.simulate import rain

_MARKER_FILE = "SIMULATED.txt"  # A folder that has this file is from an earlier demo.
_OUTPUT_FILES = ("simulated_rain.csv", "auto.bpp", "report.html", "forecasts.csv")
_TEST_START = "2021-07-01"  # The data covers 2020 and 2021, and the last six months are held out.


def run_demo(arguments: Namespace) -> None:
    """Simulate data, choose and fit a model, and then forecast and score a later period.

    All files are written to the folder `arguments.output`. Existing files are overwritten only if
    an earlier demo wrote to that folder.
    """
    folder = Path(arguments.output)
    paths = [str(folder / name) for name in _OUTPUT_FILES]
    data, model, report, forecasts = paths
    if not (folder / _MARKER_FILE).exists() and any(Path(path).exists() for path in paths):
        raise SpecError(
            f"The folder {folder} holds files that the demo would overwrite. Choose another folder "
            "with `-o`."
        )
    write_text(
        folder / _MARKER_FILE,
        "The data in this folder is simulated by `bayespp demo`. None of it is real.\n",
    )
    # `atomic_write` yields a temporary path, and renames it to `data` if the writing succeeds.
    with atomic_write(data) as temporary:
        rain(stations=3, days=731).to_csv(temporary, index=False, float_format="%.4g")
    print(f"Simulated two years of rain at three stations in {data}. None of this data is real.")

    def echo_and_parse(*words: str) -> Namespace:
        """Print a command line and parse it.

        The result's `warnings` is the list `arguments.warnings`, which collects the messages of the
        warnings that have been issued so far. The command includes them in its report.
        """
        print(f"\n$ bayespp {shlex.join(words)}", flush=True)
        return build_parser().parse_args(words, Namespace(warnings=arguments.warnings))

    # The observed column is `rain`, and the forecast to calibrate is the ensemble mean.
    columns = ["--response", "rain", "--forecast", "ens_mean", "--units", "rain=mm"]
    # The column `valid_time` holds the time that a row forecasts.
    training_rows = ["--where", f"valid_time<{_TEST_START}"]
    test_rows = ["--where", f"valid_time>={_TEST_START}"]
    outputs = ["-o", model, "--report", report]
    thresholds = ["--thresholds", "0,5"]  # This asks for P(rain > 0 mm) and P(rain > 5 mm).
    quickest_search = ["--effort", "1"]  # `auto` then tries the fewest types of model.
    run_auto(
        echo_and_parse("auto", data, *columns, *training_rows, *quickest_search, *outputs),
        report_title="Demo on simulated data",
    )
    run_predict(echo_and_parse("predict", model, data, *test_rows, *thresholds, "-o", forecasts))
    run_verify(echo_and_parse("verify", forecasts, data, *thresholds))
    print(f"\nThe report on the simulated data is in {report}.")
