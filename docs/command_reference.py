"""A Sphinx extension that describes the commands and their flags, from the argument parser.

The description replaces the comment `PLACEHOLDER` on the page `reference/commands.md`.
"""

import argparse
import inspect
import re
from collections import defaultdict
from typing import TYPE_CHECKING

from bayespp.cli.arguments import build_parser

if TYPE_CHECKING:
    from sphinx.application import Sphinx

PLACEHOLDER = "<!-- docs/command_reference.py inserts the commands and their flags here. -->"

# Flags and examples in a help text, such as --block, 'year<2009' and obs=mm, which are set as code.
_CODE = re.compile(r"--[a-z-]+|(?<!\w)'[^']+'(?!\w)|\w+=[\w.]*\w|FIRST\.\.LAST")


def describe_commands() -> str:
    """Return Markdown about all commands, in which a flag that several share stands once."""
    actions = build_parser()._actions
    parsers = next(a for a in actions if isinstance(a, argparse._SubParsersAction)).choices
    commands_of_item = defaultdict(list)
    for name, parser in parsers.items():
        for action in parser._actions:
            if action.dest != "help":
                # An argument without which a command does not run is listed under that command.
                owner = name if _is_main_argument(action) else None
                commands_of_item[_describe_argument(action), owner].append(name)
    items_of_commands = defaultdict(list)
    for (item, _), names in commands_of_item.items():
        items_of_commands[tuple(names)].append(item)

    parts = []
    for name, parser in parsers.items():
        usage = [_format_usage(action) for action in parser._actions if _is_main_argument(action)]
        parts += [f"## {name}", parser.description]
        parts.append(f"```text\n{' '.join(['bayespp', name, *usage])} [FLAGS]\n```")
        parts.append("\n".join(items_of_commands.pop((name,), [])))
        parts.append("The command also takes [shared flags](#shared-flags).")
    parts.append("## Shared flags")
    for names in sorted(items_of_commands, key=len, reverse=True):
        listed = f"{', '.join(names[:-1])} and {names[-1]}"
        parts.append(f"### For {'all commands' if len(names) == len(parsers) else listed}")
        parts.append("\n".join(items_of_commands[names]))
    return "\n\n".join(parts)


def _is_main_argument(action: argparse.Action) -> bool:
    """Return whether an argument is positional or required."""
    return action.required or not action.option_strings


def _format_usage(action: argparse.Action) -> str:
    """Return an argument as it is typed, such as `--folds K` or `DATA...`."""
    choices = "|".join(map(str, action.choices or ()))
    value = "" if action.nargs == 0 else action.metavar or choices or action.dest.upper()
    value += "..." if action.nargs == "+" else ""
    if action.nargs == "?" or not (action.required or action.option_strings):
        value = f"[{value}]"
    return " ".join([*action.option_strings[:1], value]).strip()


def _describe_argument(action: argparse.Action) -> str:
    """Return the item of a Markdown list that describes an argument."""
    description = _CODE.sub(r"`\g<0>`", action.help % vars(action))
    synonyms = "".join(f" or `{flag}`" for flag in action.option_strings[1:])
    return f"- `{_format_usage(action)}`{synonyms}: {description}"


def _insert_commands(app: "Sphinx", page: str, source: list[str]) -> None:
    """Replace the placeholder in the text of a page, if it has one."""
    if PLACEHOLDER in source[0]:
        app.env.note_dependency(inspect.getfile(build_parser))
        source[0] = source[0].replace(PLACEHOLDER, describe_commands())


def setup(app: "Sphinx") -> dict[str, bool]:
    """Register the handler that completes the page."""
    app.connect("source-read", _insert_commands)
    return {"parallel_read_safe": True}
