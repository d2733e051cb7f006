"""The errors and warnings that users can catch, and the way warnings leave grouped work."""

import difflib
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple


class BayesppError(ValueError):
    """Something that the user can mend. The message names the cause and the remedy."""


class DataError(BayesppError):
    """A table or a data file cannot be used as it is."""


class NoStationError(DataError):
    """A model needs the station, and the table has none."""


class SpecError(BayesppError):
    """A model, a formula or an argument is not valid."""


class ModelFileError(BayesppError):
    """A model file is damaged, foreign or too new."""


class BayesppWarning(UserWarning):
    """The base of every warning that bayespp gives."""


class DataWarning(BayesppWarning):
    """Part of the data was left out, or looks wrong."""


class ConvergenceWarning(BayesppWarning):
    """A fit or a sampler did not reach a result that can be trusted."""


class GroupWarning(BayesppWarning):
    """Some groups of a `by` model failed. The others are complete."""


class WarningRecord(NamedTuple):
    """A warning on its way to the user."""

    message: str
    category: type[BayesppWarning]
    rows: int | None


_collector: ContextVar[list[WarningRecord] | None] = ContextVar("collector", default=None)


def warn(
    message: str,
    category: type[BayesppWarning] = DataWarning,
    rows: int | None = None,
    *,
    code: str = "",
    columns: Iterable[str] = (),
) -> None:
    """Warn, or hand the warning to `collecting`. `rows` is put before the message."""
    if rows == 0:
        return
    if (notes := _collector.get()) is not None:
        notes.append(WarningRecord(message, category, rows))
    else:
        text = message if rows is None else f"{format_count(rows, 'row')}: {message}"
        warnings.warn(text, category, stacklevel=_users_stack_level())


def _users_stack_level() -> int:
    frame, level = sys._getframe(1), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(
        ("bayespp.", "contextlib")
    ):
        frame, level = frame.f_back, level + 1
    return level


@contextmanager
def collect_warnings() -> Iterator[list[WarningRecord]]:
    """Hold warnings back. Unlike `warnings.catch_warnings`, this is safe in threads."""
    notes: list[WarningRecord] = []
    token = _collector.set(notes)
    try:
        yield notes
    finally:
        _collector.reset(token)


def replay_warnings(notes: Iterable[WarningRecord]) -> None:
    """Give each distinct warning once, with its rows added up."""
    totals: dict[tuple[str, type[BayesppWarning]], int] = {}
    for message, category, rows in notes:
        totals[message, category] = totals.get((message, category), 0) + (rows or 0)
    for (message, category), total in totals.items():
        warn(message, category, total or None)


def format_count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def format_list(items: Iterable[object], most: int = 5) -> str:
    """List the first few items."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def suggest_name(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, or else lists them."""
    names = [str(item) for item in known]
    if nearest := difflib.get_close_matches(str(name), names, n=1):
        return f"Did you mean `{nearest[0]}`?"
    return f"Choose from: {format_list(names, 20)}."
