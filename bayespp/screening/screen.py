"""All the checks of a training table, in one call."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayespp.screening.feeds import find_broken_feeds
from bayespp.screening.finding import Finding
from bayespp.screening.gross import Gross, find_gross_errors
from bayespp.screening.leads import find_unnamed_lead
from bayespp.screening.leaks import Leak, find_leaks
from bayespp.screening.sheet import Sheet
from bayespp.screening.stations import find_moved_stations
from bayespp.screening.values import floats, without, without_codes
from bayespp.screening.wild import find_wild_forecasts, find_wild_values
from bayespp.table.columns import find_column
from bayespp.table.roles import ROLES


def screen(
    table: pd.DataFrame, response: str | None, inputs: Sequence[str], by: Sequence[str] = ()
) -> list[Finding]:
    """What looks wrong in a prepared table. Absent columns and odd values are passed over.

    `inputs` are the columns that a model uses; only they can be leaks.
    """
    of_keys = [*find_moved_stations(table), *find_unnamed_lead(table)]
    name = find_column(table.columns, response or "")
    if name is None:
        return of_keys
    used = list(dict.fromkeys(filter(None, (find_column(table.columns, own) for own in inputs))))
    sheet = Sheet(table, name, by)
    gross = find_gross_errors(sheet)
    y = _trusted(sheet, gross)
    leaks = [leak.finding for leak in find_leaks(sheet, y, used)]
    predictors = [own for own in used if own not in (name, *ROLES)]
    wild = find_wild_values(table, predictors, gross.rows)
    if (forecast := gross.far.forecast) and forecast in predictors:
        wild += find_wild_forecasts(table, forecast, gross.far.wild)
    return [*gross.findings, *wild, *leaks, *of_keys, *find_broken_feeds(sheet, y)]


def gross_rows(table: pd.DataFrame, response: str, by: Sequence[str]) -> np.ndarray:
    """A mask of the gross errors that `screen` would find."""
    return find_gross_errors(Sheet(table, response, by)).rows


def leaks_among(table: pd.DataFrame, response: str, inputs: Sequence[str]) -> list[Leak]:
    """The leaks that `screen` would find."""
    sheet = Sheet(table, response)
    return find_leaks(sheet, _trusted(sheet, find_gross_errors(sheet)), inputs)


def _trusted(sheet: Sheet, gross: Gross) -> np.ndarray:
    return without(without_codes(floats(sheet.table[sheet.response])), gross.rows)
