"""Write the manual's page of warning codes, and the list of public names.

Run this after changing a warning code, a flag of the command line or a public signature.
"""

from pathlib import Path
from textwrap import fill

from public import NAMES, public_names

from bayespp.warning_codes import CHECK_CODES, NOTICE_CODES

WARNINGS_PAGE = Path(__file__).parents[1] / "docs" / "reference" / "warnings.md"

INTRODUCTION = """\
# Warning codes

<!-- tests/write_reference.py writes this page from bayespp/warning_codes.py. -->

Every warning ends with a code in brackets, such as `[gross_error]`, which stays the same between
releases. This page gives the cause and the remedy for each code.

If a warning does not apply to your data, turn it off with `checks=["gross_error"]` on the model, or
with `--checks gross_error`. [Checking the data](../guide/checks.md) has examples, and the
[glossary](glossary.md) explains the terms.
"""
CHECKS_INTRODUCTION = """\
## Checks

A check is a guess that the data is wrong. It never changes a forecast, and `checks=False` turns off
all checks.
"""
NOTICES_INTRODUCTION = """\
## Notices

A notice reports something that bayespp did or could not do. It is turned off only by its code.
"""


def warnings_page() -> str:
    """Return the page that gives the cause and the remedy of every warning code."""
    parts = [INTRODUCTION]
    for introduction, codes in (
        (CHECKS_INTRODUCTION, CHECK_CODES),
        (NOTICES_INTRODUCTION, NOTICE_CODES),
    ):
        parts.append(introduction)
        for code, (cause, remedy) in sorted(codes.items()):
            text = fill(f"{cause} **Remedy:** {remedy}", 100, break_on_hyphens=False)
            parts.append(f"### `{code}`\n\n{text}\n")
    return "\n".join(parts)


if __name__ == "__main__":
    WARNINGS_PAGE.write_text(warnings_page(), encoding="utf-8")
    NAMES.write_text("\n".join(sorted(set(public_names()))) + "\n")
