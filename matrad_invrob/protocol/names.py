"""Spelling the names in a protocol as a case does."""

from collections.abc import Iterable, Mapping
from typing import Any

from matrad_invrob.errors import InputError, suggestion, warn
from matrad_invrob.grammar import shown
from matrad_invrob.names import matching
from matrad_invrob.patient.case import Structure


def respell(data: dict[str, Any], structures: list[str], source: str) -> None:
    """Change the names in all the fields of a protocol, given as plain tables."""
    known, skips = [*structures, *data["regions"]], data["missing"] == "skip"

    def match(name: str, place: str) -> str:
        found = _match(name, data["aliases"], known, f"{source}, {place}")
        if found is None and not skips:
            raise InputError(
                f"{source}, {place}: no structure {shown(name)}. {suggestion(name[:200], known)}"
            )
        return found or name

    def rekeyed(table: Mapping[str, Any], place: str) -> dict[str, Any]:
        result = {}
        for name, value in table.items():
            if (key := match(name, place)) in result:
                raise InputError(f"{source}, {place}: {shown(key)} is given twice.")
            result[key] = value
        return result

    for name, region in data["regions"].items():
        if name in structures:
            raise InputError(
                f"{source}, regions: the case already has a structure {shown(name)}. "
                "Give the region another name."
            )
        for key in ("of", "without", "within"):
            region[key] = [match(part, f"regions, {name}") for part in region[key]]
        region["of"] = [part for part in region["of"] if part in known] or region["of"]
    for kind in ("objective", "constraint"):
        for position, goal in enumerate(data[f"{kind}s"], 1):
            for own in goal.get("sum") or [goal]:
                own["structure"] = match(own["structure"], place := f"{kind} {position}")
                if own["falloff"]:
                    own["falloff"]["around"] = [match(n, place) for n in own["falloff"]["around"]]
    for table, key in (("uncertainty", "relative_by_structure"), ("clustering", "structures")):
        data[table][key] = rekeyed(data[table][key], f"{table}, {key}")
    data["show"] = [match(name, "show") for name in data["show"]]
    targets = rekeyed(data["targets"], "targets")
    data["targets"] = _present(targets, known, source)
    for goal in data["constraints"]:  # one that is skipped keeps its label
        if goal["structure"] in targets.keys() - data["targets"].keys() and goal["dose_volume"]:
            goal["prescription"] = goal["prescription"] or targets[goal["structure"]]


def renamed(data: Mapping[str, Any], structures: Iterable[Structure]) -> dict[str, str]:
    """For each structure that the fields of a protocol call by another name, that name."""
    goals = [*data["constraints"], *(g for own in data["objectives"] for g in own["sum"] or [own])]
    names = [*data["targets"], *(goal["structure"] for goal in goals), *data["show"]]
    known = [*(structure.name for structure in structures), *data["regions"]]
    found = {_match(name, data["aliases"], known, ""): name for name in reversed(names)}
    return {own: name for own, name in found.items() if own and own != name}


def _present(targets: dict[str, float], known: list[str], source: str) -> dict[str, float]:
    present = {name: dose for name, dose in targets.items() if name in known}
    if targets and not present:
        raise InputError(
            f"{source}, targets: the case has none of {', '.join(targets)}. Add its names under "
            f"[aliases]. {suggestion(next(iter(targets))[:200], known)}"
        )
    if absent := [name for name in targets if name not in present]:
        warn(f'The case has no {" and no ".join(absent)} to prescribe to (missing = "skip").')
    return present


def _match(name: str, aliases: Mapping[str, Any], known: list[str], place: str) -> str | None:
    """The known name that a name means, or else the first of its aliases that is known."""
    others = [other for key, own in aliases.items() if matching(name, [key]) for other in own]
    for spelling in (name, *others):
        matches = [known[k] for k in matching(spelling, known)]
        if len(set(matches)) > 1:
            options = " or ".join(map(shown, matches))
            raise InputError(f"{place}: {shown(spelling)} could be {options}. Spell it exactly.")
        if len(matches) > 1:
            raise InputError(
                f"{place}: {len(matches)} structures are called {shown(matches[0])}. "
                "Give them distinct names in cst."
            )
        if matches:
            return matches[0]
    return None
