"""Tests of the convergence diagnostics in the last line of a sampled fit's summary."""

from dataclasses import replace
from pathlib import Path

import bayespp as bpp


def test_the_last_line_agrees_with_the_table_and_does_not_hide_the_samplers_diagnostics():
    fit = bpp.load(Path(__file__).parents[1] / "saved_models" / "v3" / "emos_mcmc.bpp")
    table = fit.posterior_summary()
    r_hat, size = table.r_hat.max(), table.ess_bulk.min()
    expected = f"at most {r_hat:.3f}, and the effective sample size is at least {size:.0f}."
    assert replace(fit, max_r_hat=r_hat, min_effective_size=size).details()[-1].endswith(expected)

    line = replace(fit, max_r_hat=1.5, min_effective_size=3.0).details()[-1]
    assert expected in line
    assert line.endswith("they are 1.500 and 3.")
