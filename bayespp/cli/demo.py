"""The whole job on simulated data, by the same commands that a user would type."""

import shlex
from argparse import Namespace
from pathlib import Path

from bayespp.cli.arguments import build_parser
from bayespp.cli.models import fit, predict
from bayespp.cli.scoring import compare
from bayespp.errors import SpecError
from bayespp.io.atomic import replacing, write_text
from bayespp.simulate import rain

_MARK = "SIMULATED.txt"
_FAMILY = 'family = "censored_normal"\n'
_SPECS = {
    "emos": f'kind = "emos"\nformula = "rain ~ ens_mean | log(ens_sd)"\n{_FAMILY}',
    "mos_forest": f'kind = "mos_forest"\nformula = "rain ~ ens_mean"\n{_FAMILY}trees = 100\n',
    "sliding_window": f'kind = "sliding_window"\nformula = "rain ~ ens_mean"\n{_FAMILY}days = 90\n',
}


def demo(arguments: Namespace) -> None:
    folder = Path(arguments.output)
    data, model, output, page = (
        str(folder / name)
        for name in ("simulated_rain.csv", "mos_forest.bpp", "forecasts.csv", "report.html")
    )
    specs = [str(folder / f"{name}.toml") for name in _SPECS]
    if not (folder / _MARK).exists() and any(
        Path(path).exists() for path in (data, model, output, page, *specs)
    ):
        raise SpecError(
            f"{folder} holds files that the demo would overwrite. Choose another with -o."
        )
    write_text(
        folder / _MARK,
        "The data in this folder is simulated by `bayespp demo`. None of it is real.\n",
    )
    with replacing(data) as temporary:
        rain(stations=3, days=731).to_csv(temporary, index=False, float_format="%.4g")
    for path, text in zip(specs, _SPECS.values(), strict=True):
        write_text(path, text)
    print(f"Simulated data: two years of rain at three stations, in {data}. None of it is real.")

    def parsed(*words: str) -> Namespace:
        print(f"\n$ bayespp {shlex.join(words)}", flush=True)
        return build_parser().parse_args(words, Namespace(warnings=arguments.warnings))

    fit(parsed("fit", specs[1], data, "--where", "valid_time<2021-07-01", "-o", model))
    predict(
        parsed(
            "predict",
            model,
            data,
            "--where",
            "valid_time>=2021-07-01",
            "--thresholds",
            "0,5",
            "-o",
            output,
        )
    )
    compare(
        parsed("compare", *specs, "--data", data, "--thresholds", "0,5", "--report", page),
        "Demo on simulated data",
    )
