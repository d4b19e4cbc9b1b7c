"""A bound as people type it, such as "Cord max<=20", as one more constraint of a protocol."""

import re
from collections.abc import Iterator
from dataclasses import fields
from typing import Any

from matrad_invrob.errors import InputError, suggestion
from matrad_invrob.goals.measures import MEASURES, Measure
from matrad_invrob.grammar import in_plain_gray, short, shown
from matrad_invrob.names import matching
from matrad_invrob.planning.resolved import ResolvedGoals
from matrad_invrob.protocol.goals import Constraint, bounds_of
from matrad_invrob.values import PlacedError

_DOSE_VOLUME = re.compile(r"(?:[dv]|cv|dc|dmax(?=\s*\())[\s_(]*[\d.,]|d?median|.*\[.*\]$", re.I)
_NUMBER = re.compile(r"(-?(?:\d+(?:[.,]\d+)?|\.\d+))\s*(%|c?gy)?", re.I)
_EXAMPLES = {"threshold": 45.0, "volume": 2.0, "exponent": 8.0}


def constraint_of(
    problem: ResolvedGoals, name: str, upper: bool | None, limit: object
) -> Constraint:
    """The bound on a figure such as "Cord max", over the whole structure or region.

    Without a side, it is the convex one or, where both are, "at most" outside the targets.
    """
    structure, figure = _split(problem, short(name))
    figure = in_plain_gray(figure)
    if upper is None:
        sides = [side for side in (True, False) if _convex(structure, figure, side, limit)]
        if len(sides) == 2 and problem.regions.is_target(structure):
            raise InputError(
                f'{shown(name)} can be bounded from either side. Write "{name}>={limit}" or '
                f'"{name}<={limit}", in a list.'
            )
        upper = sides != [False]
    if constraint := _convex(structure, figure, upper, limit):
        return constraint
    way_out = f'Bound it with "{">=" if upper else "<="}", or choose another figure.'
    if not _convex(structure, figure, not upper, limit):
        way_out = "Choose another figure."
    raise InputError(
        f"{'an upper' if upper else 'a lower'} bound on {shown(name)} is not convex, so no plan "
        f"could be certified. {way_out}"
    )


def _convex(structure: str, figure: str, upper: bool, limit: object) -> Constraint | None:
    """The constraint on one side of a figure; None if that side is not convex."""
    sense, entry = "max" if upper else "min", dict[str, Any]()
    if _DOSE_VOLUME.match(figure):
        entry["dose_volume"] = f"{figure} {'<=' if upper else '>='} {limit}"
    else:
        kind, keys = _spellings()[_words(figure)]
        if sense not in kind.senses:
            return None
        numbers = [" ".join(number).strip() for number in _NUMBER.findall(figure)]
        table = dict(zip(keys, numbers, strict=True), dose=limit)
        entry[kind.bound_key(sense)] = table if keys else limit
    try:
        constraint = Constraint(structure=structure, whole=True, **entry)
    except PlacedError as error:
        raise InputError(f"the bound on {structure} {figure}: {error.args[0]}") from None
    bounds = bounds_of(constraint, "")
    return constraint if all(bound.dose_volume or bound.is_convex for bound in bounds) else None


def _split(problem: ResolvedGoals, name: str) -> tuple[str, str]:
    """The structure and the figure. Names may hold spaces, so the longest known one wins."""
    structures = [structure.name for structure in problem.regions.anatomy.structures]
    known = [*structures, *problem.protocol.regions]
    gaps = reversed(list(re.finditer(r"\s+", name)))
    splits = [(name[: gap.start()], name[gap.end() :]) for gap in gaps]
    readable = [(own, figure) for own, figure in splits if _is_figure(figure)]
    for own, figure in readable:
        if len(found := [known[k] for k in matching(own, known)]) > 1:
            choices = " or ".join(map(shown, found))
            raise InputError(f"{shown(own)} could be {choices}. Spell it exactly.")
        if found:
            return found[0], figure
    if matching(name, known):
        raise InputError(
            f'{shown(name)} has no objective, so name a figure of it, such as "{name} max" or '
            f'"{name} mean".'
        )
    for own, figure in splits:
        if matching(own, known) and not (readable and len(readable[-1][0]) > len(own)):
            examples = [*map(str, _examples()), "D95", "V20"]
            raise InputError(f"no figure {shown(figure)}. {suggestion(figure[:80], examples)}")
    options = [axis.name for axis in problem.axes]
    if readable:
        own, figure = readable[-1]
        hint = suggestion(own[:200], known)
        hint = hint.replace('"?', f' {figure}"?') if hint.endswith('"?') else hint
        raise InputError(f"no structure {shown(own)}. {hint}")
    options += [f"{own} max" for own in known]
    raise InputError(f"no objective or figure {shown(name)}. {suggestion(name[:200], options)}")


def _is_figure(text: str) -> bool:
    return bool(_DOSE_VOLUME.match(text)) or _words(text) in _spellings()


def _words(figure: str) -> tuple[str, int]:
    """What tells the kinds apart: the letters, and how many numbers there are."""
    rest, count = _NUMBER.subn(" ", in_plain_gray(figure).casefold())
    return re.sub(r"[\s_()-]", "", rest), count


def _examples() -> Iterator[Measure]:
    """One of each kind that can be bounded, with another number in each field."""
    for kind in MEASURES.values():
        if kind.senses != ("objective",):
            keys = enumerate(field.name for field in fields(kind))
            yield kind(**{key: _EXAMPLES.get(key, 101.0 + k) for k, key in keys})


def _spellings() -> dict[tuple[str, int], tuple[type[Measure], list[str]]]:
    """Each kind, as it prints itself and by its words, with the fields that its numbers fill."""
    found = {}
    for example in _examples():
        kind, keys = type(example), {value: key for key, value in vars(example).items()}
        for word in (kind.word, *kind.synonyms):
            found[_words(word)[0], len(keys)] = kind, list(keys.values())
        printed = [keys[float(number)] for number, _ in _NUMBER.findall(str(example))]
        found[_words(str(example))] = kind, printed
    return found
