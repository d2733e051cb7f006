"""Simulate a table with one response of each type, for the tests of regressions."""

import numpy as np
import pandas as pd
from scipy import special, stats


def typed_table(rows: int = 600, seed: int = 0) -> pd.DataFrame:
    """Return the table. It uses only uniform random numbers, whose stream NumPy keeps stable."""
    uniform = np.random.default_rng(seed).random((7, rows))
    x, z = special.ndtri(uniform[:2])
    latent = 2 * x - 0.7 * z + special.logit(uniform[2])
    weights = np.exp([0 * x, 1.5 * x - 0.5, z - x - 1])
    kind = (uniform[3] > (weights / weights.sum(axis=0)).cumsum(axis=0)).sum(axis=0)
    hours = 1 + np.arange(rows) % 3
    mean = hours * np.exp(0.2 + 0.8 * x - 0.3 * z)
    east, north = 1 + 2 * x, 2 + z
    # A normal vector with an offset gives directions that resemble a von Mises distribution.
    noise = 1.5 * special.ndtri(uniform[5:])
    cloud = np.array(["clear", "few", "broken", "overcast"])
    return pd.DataFrame(
        {
            "station": np.array(list("ABCDE"))[np.arange(rows) % 5],
            "x": x,
            "z": z,
            "hours": hours,
            "frost": latent > 1,
            "cloud": pd.Categorical(cloud[np.digitize(latent, [-1, 0, 2])], cloud, ordered=True),
            "kind": np.array(["rain", "snow", "sleet"])[kind],
            "strikes": stats.nbinom.ppf(uniform[4], 3, 3 / (3 + mean)),
            "wind_direction": np.degrees(np.arctan2(east + noise[0], north + noise[1])) % 360,
        }
    )
