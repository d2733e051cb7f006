"""Decide which source variables hold the same quantity, and give each quantity a column name.

A source variable, or source for short, is one variable on one vertical level in one file. The
decisions here are made for the sources of all files together, so that they do not depend on how
the data is divided among files.

A name consists of the variable's name in its file, followed by only those suffixes that are needed
to tell it from other variables. The names with more suffixes remain valid as aliases. A model that
was trained on `t_850` among several levels can therefore forecast a file with just that level.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

from bayespp.io.grids.source_variable import INSTANT, NO_MEMBER, SUM, SourceVariable
from bayespp.io.grids.time_keys import TimeKey


class NamedSources(NamedTuple):
    """The sources of one quantity, and the parts of its name.

    Attributes:
        sources: the sources.
        parts: for each part of the name, the text that is in use followed by its alternatives. An
            empty text means that the part is left out.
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
    """Group the sources by the quantity that they hold, and name the groups."""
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
    """Separate levels, as in "t_850", and layers that share a surface, as in "soilw_0_10cm"."""
    for level, same_level in _group_if_several(sources, lambda source: source.level).items():
        for layer, group in _group_if_several(same_level, lambda source: source.layer).items():
            labels = (level, group[0].level, group[0].layer)
            yield NamedSources(group, ((layer,) if layer else labels,))


def _split_by_qualifiers(sources: list[SourceVariable]) -> Iterator[NamedSources]:
    """Separate sources by their other declared properties, as in "mass_constituent5".

    Only differences within one weather model count, because producers code one product in
    different ways.
    """
    keys = sorted({key for source in sources for key in source.qualifiers})
    by_model = _group_by(sources, lambda source: source.time_keys[0].model or "").values()
    needed = [
        key
        for key in keys
        if any(len({source.qualifiers.get(key) for source in group}) > 1 for group in by_model)
    ]

    def suffix(source: SourceVariable) -> str:
        return "_".join(source.qualifiers.get(key, "") for key in needed)

    for group in _group_by(sources, suffix).values():
        labels = {key: group[0].qualifiers.get(key, "") for key in keys}
        parts = [(label,) if key in needed else ("", label) for key, label in labels.items()]
        yield NamedSources(group, tuple(parts))


def _split_by_step_type(sources: list[SourceVariable]) -> Iterator[NamedSources]:
    """Separate statistics over time, as in "t_max", from each other and from instantaneous values.

    A sum gets a suffix only beside instantaneous values. Those at lead time 0 do not count, since
    some weather models write the first field of a sum in that form.
    """
    has_instant = any(
        source.step_type == INSTANT and any(key.lead != 0 for key in source.time_keys)
        for source in sources
    )
    unmarked = (INSTANT,) if has_instant else (INSTANT, SUM)
    groups = _group_by(
        sources, lambda source: "" if source.step_type in unmarked else source.step_type
    )
    for label, group in groups.items():
        yield NamedSources(group, ((label if len(groups) > 1 else "", group[0].step_type),))


def _split_off_deterministic(sources: list[SourceVariable]) -> Iterator[NamedSources]:
    """Separate a deterministic forecast, as in "t2m_single", from an ensemble beside it.

    A variable that is static, or has fewer than two labelled members, is not an ensemble. Its
    labels are removed, so that all its sources fill the same single member.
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
    for label, group in groups.items():
        yield NamedSources(group, ((label,),))


def _resolve_member_labels(sources: list[SourceVariable]) -> list[SourceVariable]:
    """Correct the labels of members that GRIB's member number does not identify by itself.

    A number 0 that may be deterministic is the control member only if an ensemble of the same data
    type lacks one. Members of different types that share a number, such as a negatively and a
    positively perturbed forecast, get the type in their labels, as in "1_type2".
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
    """Group the sources by a label, or put them all under "" if at most one label is stated."""
    groups = _group_by(sources, key)
    return groups if len(groups.keys() - {""}) > 1 else {"": sources}


def _group_by(
    sources: Iterable[SourceVariable], key: Callable[[SourceVariable], str]
) -> dict[str, list[SourceVariable]]:
    """Group the sources by a key, in the order in which the keys first appear."""
    groups = defaultdict(list)
    for source in sources:
        groups[key(source)].append(source)
    return groups
