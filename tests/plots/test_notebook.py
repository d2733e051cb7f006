"""Tests of what a real Jupyter kernel displays."""

import os
from pathlib import Path

import pytest

import bayespp as bpp

SETUP = """
import bayespp as bpp
from matplotlib.figure import Figure
result = bpp.verify.score({"raw": bpp.Forecast.from_members([[0, 2], [1, 3]])}, [1.5, 0.5])
"""
# These are the cells in order, each with the types of the outputs that it should have.
CELLS = [
    (SETUP, []),
    ("bpp.plots.skill(result)", ["image/png"]),
    ("bpp.plots.skill(result, ax=Figure().subplots())", ["image/png"]),
    ("import matplotlib.pyplot as plt\nbpp.plots.skill(result)", ["image/png"]),
    ("figure, ax = plt.subplots()\nbpp.plots.skill(result, ax=ax)", ["image/png"]),
    ("bpp.plots.pit(result, ax=ax)", ["image/png"]),
    ("bpp.plots.skill(result)", ["image/png"]),
    ("bpp.plots.skill(result, ax=plt.gca());", ["image/png"]),
    ("bpp.plots.skill(result, ax=plt.gca())\nassert plt.gca().has_data()", ["image/png"]),
    (
        "a, b = plt.subplots(2)[1]\nbpp.plots.qq(result, ax=a)\nbpp.plots.qq(result, ax=b)",
        ["image/png"],
    ),
    ("result", ["text/html"]),
    ("bpp.Climatology('obs').fit(bpp.simulate.temperature(days=50))", ["text/html"]),
]


@pytest.mark.slow
def test_each_cell_shows_its_result_once():
    nbclient = pytest.importorskip("nbclient")
    from nbformat.v4 import new_code_cell, new_notebook

    notebook = new_notebook(cells=[new_code_cell(source) for source, _ in CELLS])
    environment = os.environ | {"PYTHONPATH": str(Path(bpp.__file__).parents[1])}
    environment.pop("MPLBACKEND", None)  # The kernel then chooses the inline backend.
    nbclient.NotebookClient(notebook, timeout=120).execute(env=environment)
    for cell, (source, expected) in zip(notebook.cells, CELLS, strict=True):
        types = [name for output in cell.outputs for name in output.get("data", {})]
        assert [name for name in types if name != "text/plain"] == expected, source
