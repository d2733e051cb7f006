"""The whole job on simulated data, by the same commands that a user would type."""

import shlex
from argparse import Namespace
from pathlib import Path

from bayespp.cli.arguments import build_parser
from bayespp.cli.models import auto
from bayespp.cli.predicting import predict
from bayespp.cli.scoring import verify
from bayespp.errors import SpecError
from bayespp.io.storage.atomic import atomic_write, write_text
from bayespp.simulate import rain

_MARK = "SIMULATED.txt"
_FILES = ("simulated_rain.csv", "auto.bpp", "report.html", "forecasts.csv")
_LATE = "2021-07-01"


def demo(arguments: Namespace) -> None:
    folder = Path(arguments.output)
    paths = [str(folder / name) for name in _FILES]
    data, model, page, output = paths
    if not (folder / _MARK).exists() and any(Path(path).exists() for path in paths):
        raise SpecError(
            f"{folder} holds files that the demo would overwrite. Choose another with -o."
        )
    write_text(
        folder / _MARK,
        "The data in this folder is simulated by `bayespp demo`. None of it is real.\n",
    )
    with atomic_write(data) as temporary:
        rain(stations=3, days=731).to_csv(temporary, index=False, float_format="%.4g")
    print(f"Simulated data: two years of rain at three stations, in {data}. None of it is real.")

    def parsed(*words: str) -> Namespace:
        print(f"\n$ bayespp {shlex.join(words)}", flush=True)
        return build_parser().parse_args(words, Namespace(warnings=arguments.warnings))

    columns = ["--response", "rain", "--forecast", "ens_mean"]
    early = ["--where", f"valid_time<{_LATE}"]
    outputs = ["-o", model, "--report", page]
    auto(
        parsed("auto", data, *columns, *early, "--effort", "1", *outputs), "Demo on simulated data"
    )
    late = ["--where", f"valid_time>={_LATE}"]
    predict(parsed("predict", model, data, *late, "--thresholds", "0,5", "-o", output))
    verify(parsed("verify", output, data, "--thresholds", "0,5"))
    print(f"\nThe report on the simulated data is {page}.")
