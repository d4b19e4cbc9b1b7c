"""What a user asks of a plan, as limits on the objectives; and the answer when it cannot be had."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import TypeAlias

import numpy as np

from matrad_invrob.arrays import Vector
from matrad_invrob.errors import InputError, suggestion
from matrad_invrob.pareto.mixing import Mixer
from matrad_invrob.planning.goals import Aim

Bounds: TypeAlias = Mapping[str, float] | Iterable[str] | str

_BOUND = re.compile(r"(.+?)\s*(<=|>=|≤|≥|<|>)\s*([^\s<>=]+?)\s*(?:gy)?\s*", re.I | re.S)


def objective_limits(aims: tuple[Aim, ...], bounds: Bounds | None) -> Vector:
    """Upper limits on the minimised objectives, from {"Skin": 2.6} or from ["Skin<=2.6"]."""
    limits = np.full(max(1, len(aims)), np.inf)
    wishes: list[tuple[str, bool | None, float | str]]
    if isinstance(bounds, Mapping):
        wishes = [(name, None, value) for name, value in bounds.items()]
    else:
        wishes = [_parsed(text) for text in ([bounds] if isinstance(bounds, str) else bounds or ())]
    for name, upper, value in wishes:
        number = _objective_named(aims, name)
        aim = aims[number]
        if upper is not None and upper != aim.minimize:
            sense, sign = ("minimised", "<=") if aim.minimize else ("maximised", ">=")
            raise InputError(f'{aim.name} is {sense}, so bound it as "{name}{sign}{value}".')
        limit = _number(value, f"the bound on {aim.name}")
        limits[number] = min(limits[number], limit if aim.minimize else -limit)
    return limits


def level_of(robustness: float) -> float:
    """A robustness level as the user gave it."""
    level = _number(robustness, "the robustness")
    if not 0 <= level <= 1:
        raise InputError(f"the robustness must be from 0 to 1, got {robustness}.")
    return level


def _number(value: object, what: str) -> float:
    try:
        number = float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        number = math.nan
    if math.isnan(number):
        raise InputError(f'{what} must be a number such as 2.6, got "{value}".')
    return number


def _parsed(text: str) -> tuple[str, bool | None, float | str]:
    if not (match := _BOUND.fullmatch(text)):
        raise InputError(f'cannot read the bound "{text}". Write it as "Skin<=2.6" or "PTV>=48".')
    return match[1].strip(), match[2] in ("<=", "≤", "<"), match[3]


def _objective_named(aims: tuple[Aim, ...], name: str) -> int:
    """By its own name or else by its structure's, in any letter case if that is the only way."""
    for fold in (str, str.casefold):
        for names in ([aim.name for aim in aims], [aim.structure or "" for aim in aims]):
            found = [number for number, own in enumerate(names) if fold(own) == fold(name)]
            if len(found) == 1:
                return found[0]
            if found:
                choices = " or ".join(f'"{aims[number].name}"' for number in found)
                raise InputError(f'"{name}" has several objectives. Write {choices}.')
    raise InputError(f'no objective "{name}". {suggestion(name, (aim.name for aim in aims))}')


def what_can_be(mixer: Mixer, aims: tuple[Aim, ...], level: float, limits: Vector) -> str:
    """For a wish that no mix meets: what each part of it can reach if the others are kept."""
    free, offers = np.full(len(limits), np.inf), []
    highest = mixer.highest(limits)
    if highest is not None:
        kept = "with these bounds, " if np.isfinite(limits).any() else ""
        offers.append(f"{kept}r can be at most {math.floor(highest * 1e3) / 1e3:g}")
    level = min(level, mixer.top)
    for number, aim in enumerate(aims):
        others = np.where(np.arange(len(limits)) == number, np.inf, limits)
        for kept_limits, words in [(others, ""), (free, " without the other bounds")]:
            shares = mixer.best(number, level, kept_limits) if limits[number] < np.inf else None
            if shares is not None:
                best = math.ceil(float(mixer.table(level)[number] @ shares) * 1e3) / 1e3
                reach = f"down to {best:g}" if aim.minimize else f"up to {-best:g}"
                offers.append(f"at r = {level:.3g}, {aim.name} can go {reach} Gy{words}")
                break
    return "\n".join(
        ["no mix of the front's plans meets that wish. What can be had:"]
        + [f"  {offer}" for offer in offers]
    )
