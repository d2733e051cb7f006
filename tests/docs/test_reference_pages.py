"""The reference pages of the manual cover all warning codes, commands and public names."""

import re
from pathlib import Path

from command_reference import PLACEHOLDER, describe_commands
from kinds import BUILT_IN
from public import MODULES, OWN_METHODS, members, public_classes, public_names
from write_reference import WARNINGS_PAGE, warnings_page

import bayespp as bpp

REFERENCE = Path(__file__).parents[2] / "docs" / "reference"
API = "\n".join(page.read_text(encoding="utf-8") for page in REFERENCE.glob("api/*.md"))
DIRECTIVE = re.compile(r"^\.\. [\w:-]+:: (\S+)\n(   :members:(.*))?", re.MULTILINE)


def names_in_the_api_pages():
    """Return the names that the pages document. `NAME.*` stands for all members of NAME."""
    names = set()
    for name, members_option, listed in DIRECTIVE.findall(API):
        names.add(name)
        if members_option:
            names |= {f"{name}.{member.strip()}" for member in (listed or "*").split(",")}
    return names


def test_the_page_of_warning_codes_is_current():
    text = WARNINGS_PAGE.read_text(encoding="utf-8")
    assert text == warnings_page(), "Run tests/write_reference.py."


def test_the_page_of_commands_has_every_command_and_flag():
    page, description = (REFERENCE / "commands.md").read_text(encoding="utf-8"), describe_commands()
    assert PLACEHOLDER in page
    for _, command, *flags in (n.split() for n in public_names() if n.startswith("bayespp ")):
        assert f"| `{command}` |" in page
        for flag in set(flags) - {"-h", "--help"}:
            assert re.search(f"`{flag}[ `]", description), flag


def test_every_public_name_is_in_the_api_pages():
    wanted = {f"{module.__name__}.{name}" for module in MODULES for name in module.__all__}
    wanted -= {module.__name__ for module in MODULES}
    wanted |= {f"bayespp.{name}" for name in OWN_METHODS}
    for owner, cls in [*public_classes(), ("Schema", bpp.Schema)]:
        names = {member.partition("(")[0] for member in members(cls)}
        if owner == "fit" and cls is not bpp.Fit:
            if names - set(dir(bpp.Fit)):
                wanted.add(cls.__name__)  # The directive `fit-members` lists all that it adds.
        else:
            prefix = {"fit": "Fit", "Comparison": "verify.Comparison"}.get(owner, owner)
            wanted |= {f"bayespp.{prefix}.{name}" for name in names}
    found = names_in_the_api_pages()
    assert {name for name in wanted - found if f"{name.rpartition('.')[0]}.*" not in found} == set()


def test_every_model_has_a_heading_to_link_to():
    text = (REFERENCE / "api" / "models.md").read_text(encoding="utf-8")
    assert [cls for cls in BUILT_IN.values() if f"\n## {cls.__name__}\n" not in text] == []
