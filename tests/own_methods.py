"""Methods from outside the package, which Dask workers can import."""

import os
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import bayespp as bpp


@dataclass(frozen=True)
class Shift(bpp.Model):
    """The forecast plus its mean error. Files in `notes` record its fits, and make them fail."""

    kind = "shift"

    response: str = "obs"
    notes: str | None = None

    def fit_table(self, table, context):
        if self.notes:
            station, folder = table.station.iloc[0], Path(self.notes)
            with (folder / "fitted").open("a") as file:
                print(station, os.getpid(), file=file)
            if (folder / f"kill {station}").exists():
                time.sleep(1)  # Dask may never restart a worker that dies as it starts
                os._exit(1)
            if (folder / f"fail {station}").exists():
                raise MemoryError("simulated")
        errors = bpp.numbers(table, self.response) - bpp.numbers(table, "ens_mean")
        return ShiftFit(self, np.nanmean(errors), np.nanstd(errors))

    def restore(self, state):
        return ShiftFit(self, state["bias"], state["sd"])


@dataclass(frozen=True)
class ShiftFit(bpp.Fit):
    bias: float
    sd: float

    def distribution(self, table, context):
        location = bpp.numbers(table, "ens_mean") + self.bias
        return bpp.Forecast.from_parameters("normal", location, self.sd)

    def state(self):
        return {"bias": self.bias, "sd": self.sd}


def fitted_in(folder):
    """Each fit's station and process since the last call."""
    path = folder / "fitted"
    lines = path.read_text().splitlines() if path.exists() else []
    path.unlink(missing_ok=True)
    return [(station, int(process)) for station, process in map(str.split, lines)]
