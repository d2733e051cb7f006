"""A property test: a random GRIB archive reads correctly, however it is divided among files.

Each generator below yields pairs of a message and the values that it must give in the table with
`accumulated="steps"`, as `{column: (lead time, values)}`. The true values are made independently of
the reader, from random hourly fields. Set GRIB_ARCHIVE_SEEDS to try more archives.
"""

import os
import warnings

import gribs
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayespp as bpp

MEAN, SUM, MAXIMUM = 0, 1, 2  # GRIB 2 code table 4.10.
LEADS = [3, 6, 9, 12]
SEEDS = range(int(os.environ.get("GRIB_ARCHIVE_SEEDS", "3")))


def random_fields(rng, *shape):
    """Return fields of positive values, with the 12 grid points along the last axis."""
    return rng.uniform(1, 5, (*shape, 12))


def ensemble_totals(rng, variant):
    """Yield the precipitation of two members: totals, six-hour buckets, both, or steps."""
    for member, hourly in enumerate(random_fields(rng, 2, 12)):
        for end in LEADS:
            bucket = (end - 1) // 6 * 6
            starts = [{0}, {bucket}, {0, bucket}, {end - 3}][variant]
            for start in starts:
                total = hourly[start:end].sum(0)
                message = gribs.statistic((0, 1, 8), SUM, start, end, total, 11, number=member)
                yield message, {f"tp[{member}]": (end, hourly[end - 3 : end].sum(0))}


def lengthening_totals_in_grib1(rng, variant):
    """Yield ECMWF's signed heat flux, whose totals are marked as instantaneous."""
    hourly = random_fields(rng, 12) - variant
    for start, end, name in (0, 3, "sshf"), (3, 6, "sshf"), (6, 12, "sshf_6h"):
        message = {"edition": 1, "paramId": 146, "step": end, "values": hourly[:end].sum(0)}
        yield message, {name: (end, hourly[start:end].sum(0))}


def running_means(rng, variant):
    """Yield means since the start of the run, or since the last multiple of six hours."""
    hourly = random_fields(rng, 12) - variant
    for end in LEADS:
        start = (end - 1) // 6 * 6 * (variant % 2)
        message = gribs.statistic((0, 4, 9), MEAN, start, end, hourly[start:end].mean(0))
        yield message, {"avg_snswrf": (end, hourly[end - 3 : end].mean(0))}


def fixed_periods(rng, variant):
    """Yield sums or maxima over three hours, and over six hours at every other lead time."""
    hourly = random_fields(rng, 12)
    process, reduce = (SUM, np.sum) if variant % 2 else (MAXIMUM, np.max)
    for start, end in (0, 3), (3, 6), (6, 9), (9, 12), (0, 6), (6, 12):
        values = reduce(hourly[start:end], axis=0)
        message = gribs.statistic((0, 1, 250), process, start, end, values, centre=74)
        yield message, {f"parameter_0_1_250_{end - start}h": (end, values)}


def statistics_of_totals(rng, variant):
    """Yield the mean and one other statistic of an ensemble's totals."""
    hourly = random_fields(rng, 12, 9)  # (hours, members, points)
    name, template, keys, compute = [
        ("percentile90", 10, {"percentileValue": 90}, lambda x: np.percentile(x, 90, axis=0)),
        ("sd", 12, {"derivedForecast": 4}, lambda x: x.std(0)),
        ("derived9", 12, {"derivedForecast": 9}, lambda x: x.max(0)),
        ("probability_above_18", 9, gribs.event(1, upper=180), lambda x: 100 * (x > 18).mean(0)),
    ][variant]
    for end in 6, 12:
        totals = hourly[:end].sum(0)
        message = gribs.statistic((0, 1, 10), SUM, 0, end, compute(totals), template, **keys)
        yield message, {f"acpcp_{name}_{end}h": (end, compute(totals))}
        message = gribs.statistic((0, 1, 10), SUM, 0, end, totals.mean(0), 12, derivedForecast=0)
        yield message, {"acpcp_mean": (end, hourly[end - 6 : end].sum(0).mean(0))}


def layers(rng, variant):
    """Yield two layers with one top, with the depths coded in either of two ways."""
    for depth, values in zip([10, 200], random_fields(rng, 2), strict=True):
        keys = (
            gribs.layer(106, 0, depth, 2)
            if rng.integers(2)
            else gribs.layer(106, 0, depth // 10, 1)
        )
        lead = LEADS[variant]
        message = gribs.field((2, 0, 192), values, step=lead, **keys)
        yield message, {f"soilw_0_{depth}cm": (lead, values)}


def probabilities(rng, variant):
    """Yield the probabilities of three events, with either of the codes for below and above."""
    events = {
        "below_273.2": gribs.event(0, lower=2732) if variant % 2 else gribs.event(4, upper=2732),
        "above_273.2": gribs.event(3, lower=2732) if variant < 2 else gribs.event(1, upper=2732),
        "270_273.2": gribs.event(2, 2700, 2732),
    }
    for (name, keys), values in zip(events.items(), random_fields(rng, 3), strict=True):
        message = gribs.field((0, 0, 0), values, 5, step=6, **keys)
        yield message, {f"t_probability_{name}": (6, values)}


def members_and_deterministic_run(rng, variant):
    """Yield an ensemble, whose control may be typed as an ordinary forecast, and a single run."""
    *members, single = random_fields(rng, 4)
    for number, values in enumerate(members):
        keys = {"typeOfProcessedData": 1} if variant % 2 else {}
        yield gribs.ensemble_member(number, values, 9, **keys), {f"t2m[{number}]": (9, values)}
    yield {"paramId": 167, "step": 9, "values": single}, {"t2m_single": (9, single)}


def growing_snow_depth(rng, variant):
    """Yield an instantaneous field in metres that never decreases."""
    for lead, depth in zip(LEADS, random_fields(rng, 4).cumsum(0), strict=True):
        yield gribs.field((0, 1, 11), depth, step=lead), {"sde": (lead, depth)}


def constituents(rng, variant):
    """Yield two chemical constituents of one parameter."""
    for code, values in zip([60001, 60002], random_fields(rng, 2), strict=True):
        message = gribs.field((0, 20, 250), values, 40, step=3, constituentType=code)
        yield message, {f"parameter_0_20_250_constituent{code}": (3, values)}


GENERATORS = [
    ensemble_totals,
    lengthening_totals_in_grib1,
    running_means,
    fixed_periods,
    statistics_of_totals,
    layers,
    probabilities,
    members_and_deterministic_run,
    growing_snow_depth,
    constituents,
]


def random_archive(rng):
    """Return the messages of two runs as bytes, and their true values by run, column and lead."""
    chosen = [(GENERATORS[i], rng.integers(4)) for i in rng.permutation(len(GENERATORS))[:5]]
    messages, truth, terrains = [], {}, {}
    for date in 20240101, 20240102:
        terrains[date] = 100 * random_fields(rng)
        terrain = {"paramId": 228002, "step": int(rng.choice([0, 6])), "values": terrains[date]}
        messages.append(gribs.encode(terrain | {"dataDate": date}))
        for generate, variant in chosen:
            for keys, expected in generate(rng, variant):
                sample = f"regular_ll_sfc_grib{keys.pop('edition', 2)}"
                messages.append(gribs.encode(keys | {"dataDate": date}, sample))
                for column, (lead, values) in expected.items():
                    truth[date, column, lead] = values
    return messages, truth, terrains


def read_in_files(messages, n_files, folder):
    """Write the messages in turn to several files, and read those."""
    folder.mkdir()
    for index in range(n_files):
        (folder / f"{index}.grib").write_bytes(b"".join(messages[index::n_files]))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(unequal_step_lengths|no_accumulated_variable)")
        return bpp.read(folder, accumulated="steps")


@pytest.mark.parametrize("seed", SEEDS)
def test_an_archive_reads_correctly_in_any_order_and_division(seed, tmp_path):
    rng = np.random.default_rng(seed)
    messages, truth, terrains = random_archive(rng)
    table = read_in_files(messages, 1, tmp_path / "whole")

    # About a tenth of the messages are repeated.
    repeats = rng.choice(len(messages), len(messages) // 10)
    shuffled = [messages[i] for i in rng.permutation([*range(len(messages)), *repeats])]
    divided = read_in_files(shuffled, rng.integers(2, len(messages)), tmp_path / "divided")
    pd.testing.assert_frame_equal(divided, table, check_exact=True)
    assert divided.attrs == table.attrs

    columns = {column for _, column, _ in truth}
    summaries = {
        f"{name[:-3]}_{suffix}" for name in columns if "[" in name for suffix in ("mean", "sd")
    }
    assert set(table.columns[6:]) == columns | summaries | {"grid_elevation", "elevation"}
    found = set()
    for (init_time, lead), rows in table.groupby(["init_time", "lead_hours"]):
        date = int(init_time.strftime("%Y%m%d"))
        assert_allclose(rows.grid_elevation, terrains[date], atol=1e-3)
        for column in columns:
            assert_allclose(rows[column], truth.get((date, column, lead), np.nan), atol=1e-3)
            found.add((date, column, lead))
    assert found >= truth.keys()
