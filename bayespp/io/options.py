"""How files are to be read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from bayespp.table.roles import Roles


@dataclass(frozen=True)
class Reading:
    """The arguments of `read`; and `by`, whose columns may tell apart rows with the same times."""

    roles: Roles | None = None
    by: Sequence[str] = ()
    missing: Sequence[float | str] = ()
    trace: Mapping[str, float] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    time_format: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    table: str | None = None

    @property
    def blanks(self) -> list[str]:
        """The codes for a missing value that are text, in lower case."""
        return [code.lower() for code in self.missing if isinstance(code, str)]
