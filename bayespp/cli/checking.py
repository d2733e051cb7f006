"""The command that looks at a table."""

from argparse import Namespace

from bayespp.cli.inputs import roles_from, table_from
from bayespp.cli.outputs import check_outputs, data_files, write_json
from bayespp.errors import collect_warnings
from bayespp.table.roles import KeyColumns
from bayespp.verify.overview import build_overview


def check(arguments: Namespace) -> None:
    check_outputs([arguments.json], data_files(arguments))
    naming = KeyColumns(roles_from(arguments, KeyColumns()), tuple(arguments.by))
    with collect_warnings() as notes:
        table = table_from(arguments.data, arguments, naming, arguments.response)
    overview = build_overview(table, arguments.response, naming, arguments.members, notes)
    if arguments.json != "-":
        print(overview)
    if arguments.json:
        write_json(overview.to_dict(), arguments.json)
