"""The parts of a report."""

import base64
import io
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd
from matplotlib.figure import Figure


class Item(NamedTuple):
    """A picture, a table or a list, with its caption."""

    caption: str
    image: str = ""  # a PNG in base 64
    width: int = 0  # in the page's pixels
    table: pd.DataFrame | None = None
    points: Sequence[str] = ()


def listing(caption: str, points: Sequence[str]) -> Item:
    """Without the back quotes that mark names in a terminal."""
    return Item(caption, points=[point.replace("`", "") for point in points])


def picture(caption: str, figure: Figure) -> Item:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=130, metadata={"Software": None})
    image = base64.b64encode(buffer.getvalue()).decode()
    return Item(caption, image, round(figure.get_figwidth() * 88))
