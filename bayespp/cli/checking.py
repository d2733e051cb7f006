"""The command that looks at a table."""

from argparse import Namespace

from bayespp.cli.inputs import roles_from, table_from
from bayespp.cli.outputs import check_outputs, data_files, write_json
from bayespp.errors import collect_warnings
from bayespp.table.roles import Naming
from bayespp.verify.overview import overview_of


def check(arguments: Namespace) -> None:
    check_outputs([arguments.json], data_files(arguments))
    naming = Naming(roles_from(arguments, Naming()), tuple(arguments.by))
    with collect_warnings() as notes:
        table = table_from(arguments.data, arguments, naming, arguments.response)
    overview = overview_of(table, arguments.response, naming, arguments.members, notes)
    if arguments.json != "-":
        print(overview)
    if arguments.json:
        write_json(overview.to_dict(), arguments.json)
