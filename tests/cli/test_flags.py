"""Tests of flags whose values could be misreported or partly ignored."""

from argparse import Namespace

import pytest

import bayespp as bpp
from bayespp.cli.main import main
from bayespp.cli.options import expand_issue_times
from bayespp.errors import SpecError


@pytest.mark.parametrize(
    ("checks", "ending"),
    [
        ("true", "\n\nNothing looks wrong.\n"),
        ("false", "\n\nThe data was not checked, because of `--checks false`.\n"),
        ("leak", "\n\nNothing looks wrong.\nThese checks were turned off: leak.\n"),
    ],
)
def test_check_says_which_checks_were_turned_off(checks, ending, tmp_path, capsys):
    bpp.simulate.temperature(days=50).to_csv(tmp_path / "data.csv", index=False)
    assert main(["check", str(tmp_path / "data.csv"), "--checks", checks]) == 0
    output = capsys.readouterr().out
    assert output.endswith(ending)
    assert ("Nothing looks wrong" in output) == (checks != "false")


@pytest.mark.parametrize("text", ["2024-03-01..2024-03-05..2024-03-09", "2024-03-01..", ".."])
def test_a_period_of_issue_times_needs_exactly_two_ends(text):
    with pytest.raises(SpecError, match="neither a time nor a period"):
        expand_issue_times(Namespace(issue_times=[text]))
