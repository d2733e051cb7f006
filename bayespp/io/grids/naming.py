"""Decide which variables in gridded weather files belong in the same column, and name the columns.

A `SourceVariable`, or *source* for short, is one variable on one vertical level in one file.
Sources with the same physical meaning, such as the temperature at 850 hPa in each of several files,
form one column. The decisions here are made for the sources of all files together, so that they do
not depend on how the data is divided among files.

The columns are those of the table of forecasts that is made from the files, with one row for each
time and place. A column name consists of the variable's name in its file, followed by only those
suffixes that are needed to distinguish it from other columns. The column can also be requested by
the names with more suffixes, which are its *aliases*. A statistical model that was trained on
`t_850` among several vertical levels can therefore be applied to a file with just that level, whose
column is named `t`.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

from bayespp.io.grids.source_variable import INSTANT, NO_MEMBER, SUM, SourceVariable
from bayespp.io.grids.time_keys import TimeKey


class NamedSources(NamedTuple):
    """The sources that form one column, and the parts of the column's name.

    Attributes:
        sources: the sources.
        parts: one tuple for each part of the name, which is the variable's name or a suffix. It
            holds the text for the column name, followed by the alternatives for aliases. An empty
            text means that the part is left out. For example, `(("t",), ("", "850"))` gives the
            name `t` and the alias `t_850`.
    """

    sources: list[SourceVariable]
    parts: tuple[tuple[str, ...], ...]

    @property
    def names(self) -> list[str]:
        """Return the column name, followed by its aliases."""
        names = ("_".join(filter(None, parts)) for parts in product(*self.parts))
        return list(dict.fromkeys(names))


# A splitter divides sources by one property, and gives each group the name parts for that property.
_Splitter = Callable[[list[SourceVariable]], Iterable[NamedSources]]


def name_sources(sources: Sequence[SourceVariable]) -> list[NamedSources]:
    """Divide the sources into one group per column, and name the columns."""
    groups = [NamedSources(list(sources), ())]
    splitters: list[_Splitter] = [
        _split_by_name,
        _split_by_level,
        _split_by_qualifiers,
        _split_by_step_type,
        _split_off_deterministic,
    ]
    for split in splitters:
        groups = [
            NamedSources(subgroup.sources, group.parts + subgroup.parts)
            for group in groups
            for subgroup in split(group.sources)
        ]
    return groups


def _split_by_name(sources: list[SourceVariable]) -> Iterator[NamedSources]:
    """Group the sources by their names in the files."""
    for name, group in _group_by(sources, lambda source: source.name).items():
        yield NamedSources(group, ((name,),))


def _split_by_level(sources: list[SourceVariable]) -> Iterator[NamedSources]:
    """Separate vertical levels, as in "t_850", and layers, as in "soilw_0_10cm".

    A source's `layer` gives its vertical position in more detail than its `level`. It is used in
    the name only if several layers have the same `level`.
    """
    for level, same_level in _group_if_several(sources, lambda source: source.level).items():
        for layer, group in _group_if_several(same_level, lambda source: source.layer).items():
            suffixes = (level, group[0].level, group[0].layer)
            yield NamedSources(group, ((layer,) if layer else suffixes,))


def _split_by_qualifiers(sources: list[SourceVariable]) -> Iterator[NamedSources]:
    """Separate sources by their `qualifiers`, as in "mass_constituent5".

    The qualifiers are the metadata, other than the vertical level and the statistic over time, that
    distinguish variables of the same name. They map the name of each such property, for example the
    chemical constituent, to a suffix. Only differences within one weather model count, because
    weather centres describe the same variable with different metadata.
    """
    keys = sorted({key for source in sources for key in source.qualifiers})
    # A `TimeKey` holds a weather model (`model`), the start of its run, a lead time (`lead`) and a
    # valid time. A source has one in `time_keys` for each time at which it has values.
    by_model = _group_by(sources, lambda source: source.time_keys[0].model or "").values()
    differing_keys = [
        key
        for key in keys
        if any(len({source.qualifiers.get(key) for source in group}) > 1 for group in by_model)
    ]

    def suffix(source: SourceVariable) -> str:
        return "_".join(source.qualifiers.get(key, "") for key in differing_keys)

    for group in _group_by(sources, suffix).values():
        suffixes = {key: group[0].qualifiers.get(key, "") for key in keys}
        parts = [(text,) if key in differing_keys else ("", text) for key, text in suffixes.items()]
        yield NamedSources(group, tuple(parts))


def _split_by_step_type(sources: list[SourceVariable]) -> Iterator[NamedSources]:
    """Separate statistics over time, as in "t_max", from each other and from instantaneous values.

    `step_type` is ecCodes' name for the statistic, such as "max", "accum" (`SUM`) or "instant". A
    sum gets a suffix only if the variable also has instantaneous values. Those at lead time 0 do
    not count, since some weather models mark the first values of a sum as instantaneous.
    """
    has_instant = any(
        source.step_type == INSTANT and any(key.lead != 0 for key in source.time_keys)
        for source in sources
    )
    without_suffix = (INSTANT,) if has_instant else (INSTANT, SUM)
    groups = _group_by(
        sources, lambda source: "" if source.step_type in without_suffix else source.step_type
    )
    for suffix, group in groups.items():
        yield NamedSources(group, ((suffix if len(groups) > 1 else "", group[0].step_type),))


def _split_off_deterministic(sources: list[SourceVariable]) -> Iterator[NamedSources]:
    """Separate a deterministic forecast, as in "t2m_single", from an ensemble of that variable.

    A source's `members` are the labels of its ensemble members, and a forecast that is not part of
    an ensemble has the label `NO_MEMBER`. A variable is not an ensemble if it has fewer than two
    other labels, or if its values stay valid at later times (`is_static`), as the terrain height
    does. All its labels then become `NO_MEMBER`, so that its sources are combined into one
    deterministic forecast.
    """
    sources = _resolve_member_labels(sources)
    labels = {member for source in sources for member in source.members} - {NO_MEMBER}
    if len(labels) < 2 or sources[0].is_static:
        unlabelled = [
            replace(source, members=(NO_MEMBER,) * len(source.members)) for source in sources
        ]
        yield NamedSources(unlabelled, () if labels else (("", "single"),))
        return
    groups = _group_by(sources, lambda source: "single" if source.members == (NO_MEMBER,) else "")
    for suffix, group in groups.items():
        yield NamedSources(group, ((suffix,),))


def _resolve_member_labels(sources: list[SourceVariable]) -> list[SourceVariable]:
    """Relabel the ensemble members that GRIB's member number does not identify by itself.

    A source has `may_be_deterministic` set if its only member has the number 0 and no other
    metadata show that it belongs to an ensemble. It is taken to be the control member only if an
    ensemble with the same `data_type` lacks a member 0. `data_type` is the ecCodes key `dataType`,
    such as "fc" (forecast) or "pf" (perturbed forecast).

    `member_type` is GRIB's number for the type of ensemble member, such as a negatively or a
    positively perturbed forecast. Members of different types that have the same member number at
    the same time get the type in their labels, as in "1_type2".
    """
    members_by_data_type = defaultdict(set)
    times_by_type: dict[str, dict[int, set[TimeKey]]] = defaultdict(lambda: defaultdict(set))
    for source in sources:
        if not source.may_be_deterministic:
            members_by_data_type[source.data_type].update(set(source.members) - {NO_MEMBER})
        if source.member_type is not None:
            for label in source.members:
                times_by_type[label][source.member_type].update(source.time_keys)
    shared_labels = {
        label
        for label, times in times_by_type.items()
        if len(set().union(*times.values())) < sum(map(len, times.values()))
    }

    def resolve(source: SourceVariable) -> tuple[str, ...]:
        if source.may_be_deterministic:
            others = members_by_data_type[source.data_type]
            return source.members if others and "0" not in others else (NO_MEMBER,)
        if source.member_type is None:
            return source.members
        return tuple(
            f"{label}_type{source.member_type}" if label in shared_labels else label
            for label in source.members
        )

    return [replace(source, members=resolve(source)) for source in sources]


def _group_if_several(
    sources: list[SourceVariable], key: Callable[[SourceVariable], str]
) -> dict[str, list[SourceVariable]]:
    """Group the sources by `key`, or put all under "" if it has at most one non-empty value."""
    groups = _group_by(sources, key)
    return groups if len(groups.keys() - {""}) > 1 else {"": sources}


def _group_by(
    sources: Iterable[SourceVariable], key: Callable[[SourceVariable], str]
) -> dict[str, list[SourceVariable]]:
    """Group the sources by the result of `key`, in the order in which the results first appear."""
    groups = defaultdict(list)
    for source in sources:
        groups[key(source)].append(source)
    return groups
