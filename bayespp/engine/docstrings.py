"""A model's docstring lists the fields that it inherits too, so that `help` shows them all."""

import inspect
import re

_ARGUMENTS = re.compile(r"^Args:\n((?: {4}.*(?:\n|$))+)", re.MULTILINE)
_ENTRY = re.compile(r"^ {4}(\w+):.*(?:\n {5,}.*)*", re.MULTILINE)


def _entries(docstring: str) -> dict[str, str]:
    section = _ARGUMENTS.search(docstring)
    return {entry[1]: entry[0] for entry in _ENTRY.finditer(section[1])} if section else {}


def with_inherited_arguments(cls: type) -> str | None:
    """The docstring of a class, with its bases' entries at the end of its `Args`."""
    if not cls.__doc__:
        return None
    text = inspect.cleandoc(cls.__doc__)
    entries = _entries(text)
    for base in cls.__bases__:
        for name, entry in _entries(inspect.cleandoc(base.__doc__ or "")).items():
            entries.setdefault(name, entry)
    section = "Args:\n" + "\n".join(entries.values()) + "\n"
    if own := _ARGUMENTS.search(text):
        return text[: own.start()] + section + text[own.end() :]
    before, heading, example = text.partition("Example:\n")
    return f"{before.rstrip()}\n\n{section}\n{heading}{example}".rstrip()
