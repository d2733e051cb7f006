"""The exceptions and warnings of bayespp, and helpers that format their messages.

In this module, a model is a statistical model, and a table is the user's data, as a DataFrame whose
rows are weather forecasts or observations. A warning's code is a short string that identifies its
cause, such as "unit_overridden". All codes are listed in `bayespp.warning_codes`.

A model is often fitted many times in one call: to each fold of a cross-validation, or to each group
of rows that share their values in the columns of its `by` option. With `warnings.warn`, the same
warning would appear many times, and one raised on a Dask worker would be lost. The package
therefore always calls `warn` instead. Inside `collect_warnings`, each warning is stored as a
`WarningRecord`, and `replay_warnings` later merges the records and issues them as warnings.
"""

import difflib
import errno
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple


class BayesppError(ValueError):
    """The base class of errors that the user can fix. The message names the cause and remedy."""


class DataError(BayesppError):
    """A table or a data file cannot be used as it is."""


class NoStationError(DataError):
    """A model needs the column `station`, which names the weather station, and it is absent."""


class SpecError(BayesppError):
    """An option of a model, a regression formula or an argument of a function is not valid."""


class ModelFileError(BayesppError):
    """A saved, fitted model is damaged, was not written by bayespp, or needs a newer release."""


class BayesppWarning(UserWarning):
    """The base class of every warning that bayespp issues.

    Attributes:
        code: a short name for the cause, such as "unit_overridden". Codes stay the same
            between releases, while the text of a message may change.
        columns: the columns of the table that the warning is about, if any.
    """

    def __init__(self, *args: object, code: str = "", columns: Iterable[str] = ()) -> None:
        super().__init__(*args)
        self.code = code
        self.columns = tuple(columns)


class DataWarning(BayesppWarning):
    """Part of the data was left out, or looks wrong."""


class ConvergenceWarning(BayesppWarning):
    """An optimizer or a sampler did not reach a result that can be trusted."""


class GroupWarning(BayesppWarning):
    """A model that is fitted separately to groups of rows, such as stations, failed for some."""


class WarningRecord(NamedTuple):
    """A warning that has been collected, and not yet issued."""

    message: str
    category: type[BayesppWarning]
    rows: int | None  # The number of rows affected, if the warning counts them.
    code: str = ""
    columns: tuple[str, ...] = ()


# These are the codes of the warnings about missing values in a numeric or categorical predictor.
# The second is also used for a level (a category) that did not occur in training.
_MISSING_VALUE_CODES = ("unexpected_missing_predictor", "unseen_level")

_collected: ContextVar[list[WarningRecord] | None] = ContextVar("collected", default=None)
_disabled: ContextVar[frozenset[str]] = ContextVar("disabled", default=frozenset())


def warn(
    message: str,
    category: type[BayesppWarning] = DataWarning,
    rows: int | None = None,
    *,
    code: str = "",
    columns: Iterable[str] = (),
) -> None:
    """Issue a warning, or store it if the call is inside `collect_warnings`.

    Nothing happens if `disable_warnings` has turned off the code.

    Args:
        message: full sentences that name the cause and the remedy.
        category: the class of the warning.
        rows: the number of rows affected. It is shown before the message, as in "3 rows: ...",
            and is summed when equal warnings are merged. No warning is issued for 0 rows.
        code: the stable name of the cause, which must be listed in `bayespp.warning_codes`.
        columns: the columns that the warning is about.
    """
    if rows == 0 or code in _disabled.get():
        return
    if (records := _collected.get()) is not None:
        records.append(WarningRecord(message, category, rows, code, tuple(columns)))
    else:
        text = format_warning(WarningRecord(message, category, rows, code))
        warnings.warn(category(text, code=code, columns=columns), stacklevel=_caller_stack_level())


def format_warning(record: WarningRecord) -> str:
    """Return a warning's full text, as in "3 rows: The message. [its_code]"."""
    count = "" if record.rows is None else f"{format_count(record.rows, 'row')}: "
    return count + record.message + (f" [{record.code}]" if record.code else "")


def _caller_stack_level() -> int:
    """Return the `stacklevel` at which a warning points to the user's line of code."""
    frame, level = sys._getframe(1), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(
        ("bayespp.", "contextlib")
    ):
        frame, level = frame.f_back, level + 1
    return level


@contextmanager
def collect_warnings() -> Iterator[list[WarningRecord]]:
    """Store the warnings of `warn` in the yielded list, instead of issuing them.

    Unlike `warnings.catch_warnings`, this is safe to use in several threads at once.
    """
    records: list[WarningRecord] = []
    token = _collected.set(records)
    try:
        yield records
    finally:
        _collected.reset(token)


@contextmanager
def disable_warnings(codes: Iterable[str]) -> Iterator[None]:
    """Drop the warnings with these codes inside the `with` block, instead of issuing them."""
    token = _disabled.set(_disabled.get().union(codes))
    try:
        yield
    finally:
        _disabled.reset(token)


def disabled_codes() -> frozenset[str]:
    """Return the warning codes that are turned off, so that their checks can be skipped."""
    return _disabled.get()


def replay_warnings(records: Iterable[WarningRecord]) -> None:
    """Issue each distinct collected warning once, with its row counts summed.

    If a warning says that a column is absent, those about its missing values are left out.
    """
    totals: dict[WarningRecord, int] = {}
    for record in records:
        without_count = record._replace(rows=None)
        totals[without_count] = totals.get(without_count, 0) + (record.rows or 0)
    # The code "absent_predictor" means that a table to be forecast lacks a whole predictor column.
    absent = {name for item in totals if item.code == "absent_predictor" for name in item.columns}
    for record, rows in totals.items():
        if record.code in _MISSING_VALUE_CODES and not absent.isdisjoint(record.columns):
            continue
        warn(
            record.message, record.category, rows or None, code=record.code, columns=record.columns
        )


def is_disk_full(error: BaseException) -> bool:
    """Return whether an error means that a disk is full, or a quota or size limit was reached."""
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def format_on_one_line(error: BaseException) -> str:
    """Return the message of another library's exception, without its line breaks."""
    return " ".join(str(error).split())


def format_count(number: int, noun: str) -> str:
    """Return a number with its noun, as in "1 row" or "1,200 rows"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def format_list(items: Iterable[object], limit: int = 5) -> str:
    """Join the first `limit` items with commas, and count the rest, as in "a, b and 3 more"."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - limit:,} more" if len(texts) > limit else ""
    return ", ".join(texts[:limit]) + rest


def suggest_name(name: object, known: Iterable[object]) -> str:
    """Suggest the valid name in `known` that resembles `name`, or else list up to 20 of them."""
    names = [str(item) for item in known]
    if closest := difflib.get_close_matches(str(name), names, n=1):
        return f"Did you mean `{closest[0]}`?"
    return f"Choose from: {format_list(names, 20)}."
