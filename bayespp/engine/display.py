"""Text that prints as plain text, and that a Jupyter notebook shows as HTML with real tables.

A summary is assembled from lines with `join_lines`. A line is an ordinary string, or the result of
`format_table`, `format_heading` or `join_lines`, each of which is a string that also stores its
HTML. String operations such as f-strings discard that HTML, which leaves preformatted text.

All text is escaped, because it can contain names from the user's data. The HTML sets no colours, so
that it follows the notebook's light or dark theme.
"""

import html
import itertools
from collections.abc import Iterable
from typing import Any

import pandas as pd

# The HTML shows at most this many rows of a table or lines of a paragraph, as pandas does by
# default. The plain text is always complete.
_MAX_ROWS = 60


class DisplayText(str):
    """A string that the Python prompt shows without quotes, and that a notebook shows as HTML."""

    markup: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        """Return the HTML that IPython displays."""
        # These classes stop versions 2 and 3 of MathJax from reading dollar signs as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{self.markup}</div>'


def _with_markup(text: str, markup: str) -> DisplayText:
    """Return the text as a string that a notebook shows as the HTML `markup`."""
    result = DisplayText(text)
    result.markup = markup
    return result


def format_heading(text: str) -> DisplayText:
    """Return a line that a notebook shows in bold."""
    return _with_markup(text, f'<div style="margin-top: 0.5em"><b>{html.escape(text)}</b></div>')


def format_table(
    table: pd.DataFrame | pd.Series, *, align: str = "right", **options: Any
) -> DisplayText:
    """Return `table.to_string(**options)` as text that a notebook shows as a table.

    Args:
        table: the table. A Series is shown without a header.
        align: the alignment of the cells in a notebook, which is "left" or "right".
        **options: arguments that `to_string` and `to_html` share, such as `float_format`.
    """
    text = table.to_string(**options)
    if isinstance(table, pd.Series):
        table, options = table.to_frame(), options | {"header": False}
    markup = table.to_html(border=0, max_rows=_MAX_ROWS, show_dimensions="truncate", **options)
    # A notebook's style sheet aligns each cell, so setting this on the table would have no effect.
    for tag in "td", "th":
        markup = markup.replace(f"<{tag}>", f'<{tag} style="text-align: {align}">')
    markup = markup.replace("<table", '<table style="margin: 0.5em 0"')
    return _with_markup(text, f'<div style="overflow-x: auto">{markup}</div>')


def join_lines(lines: Iterable[str], separator: str = "\n") -> DisplayText:
    """Join lines into one text, and keep the tables and headings among them for a notebook."""
    lines = list(lines)
    html_fragments: list[str] = []
    for has_markup, consecutive in itertools.groupby(
        lines, lambda line: isinstance(line, DisplayText)
    ):
        if has_markup:
            html_fragments += [line.markup for line in consecutive if isinstance(line, DisplayText)]
        else:
            html_fragments.append(_paragraph_markup("\n".join(consecutive)))
    return _with_markup(separator.join(lines), "".join(html_fragments))


def _paragraph_markup(text: str) -> str:
    """Return the HTML for some lines of ordinary text."""
    lines = text.strip("\n").splitlines()
    if len(lines) > _MAX_ROWS:
        lines[_MAX_ROWS:] = [f"… Print the summary to see all {len(lines):,} lines."]
    style = "white-space: pre-wrap"
    if "  " in text:  # Text that is aligned with spaces needs a fixed-width font.
        style = "white-space: pre; font-family: monospace; overflow-x: auto"
    escaped = html.escape("\n".join(lines))
    return f'<div style="{style}">{escaped}</div>'
