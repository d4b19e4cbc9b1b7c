"""What a user asks of a plan, as limits and constraints; and the answer when no mix has it."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from matrad_invrob.arrays import Vector
from matrad_invrob.errors import InfeasibleError, InputError
from matrad_invrob.goals.goal import Axis
from matrad_invrob.grammar import GRAY, SHARE, comparison, number, shown
from matrad_invrob.names import matching
from matrad_invrob.pareto.navigation.local_mixes import meeting_as_written
from matrad_invrob.pareto.navigation.mixing import Mixer
from matrad_invrob.pareto.navigation.true_mixes import TrueMixes
from matrad_invrob.planning.convex import ConvexProblem
from matrad_invrob.planning.resolved import ResolvedGoals
from matrad_invrob.protocol.dose_volume import dose_of
from matrad_invrob.protocol.goals import Constraint
from matrad_invrob.study.plans.figure_bounds import constraint_of

Bounds: TypeAlias = Mapping[str, float | str] | Iterable[str] | str


class Wishes(NamedTuple):
    """Upper limits on the minimised objectives, and the bounds on other figures."""

    limits: Vector
    constraints: list[Constraint]


def wishes_of(problem: ResolvedGoals, bounds: Bounds | None) -> Wishes:
    """The wishes in {"Skin": 2.6} or in ["Skin<=2.6", "Cord max<=20"]."""
    axes, constraints = problem.axes, []
    limits = np.full(max(1, len(axes)), np.inf)
    wishes: list[tuple[str, bool | None, float | str]]
    if isinstance(bounds, Mapping):
        wishes = [(name, None, value) for name, value in bounds.items()]
    else:
        wishes = [
            _parsed(problem, text)
            for text in ([bounds] if isinstance(bounds, str) else bounds or ())
        ]
    for name, upper, value in wishes:
        if (place := _objective_named(axes, name)) is None:
            constraints.append(constraint_of(problem, name.strip(), upper, value))
            continue
        axis = axes[place]
        if upper is not None and upper != axis.minimize:
            sense, sign = ("minimised", "<=") if axis.minimize else ("maximised", ">=")
            raise InputError(f'{axis.name} is {sense}, so bound it as "{name}{sign}{value}".')
        limit = limit_on(problem, axis, value)
        limits[place] = min(limits[place], limit if axis.minimize else -limit)
    return Wishes(limits, constraints)


def example_bound(problem: ResolvedGoals) -> str:
    """A bound that can be typed for this case."""
    known = [own for own in problem.regions.anatomy.structures if len(own.voxels)]
    organs = [own for own in known if not problem.regions.is_target(own.name)]
    organ = min(organs or known, key=lambda own: len(own.voxels), default=None)
    return f"{organ.name if organ else 'Cord'} max<={problem.prescription or 20:.3g}"


def limit_on(problem: ResolvedGoals, axis: Axis, value: object) -> float:
    """A limit on an objective, as it is typed: in its unit, or in per cent of the prescription."""
    units = GRAY if axis.unit == "Gy" else {"": 0, "".join(axis.unit.lower().split()): 0}
    try:
        if isinstance(value, str) and value.strip().endswith("%") and axis.unit == "Gy":
            scale = problem.protocol._scales(None)(axis.structure or "", False)
            return dose_of(value.strip(), scale)
        return number(_plain(value), units, "a number such as 2.6")
    except InputError as error:
        raise InputError(f"the bound on {axis.name}: {error}") from None


def level_of(robustness: float | str) -> float:
    """A robustness level as the user gave it."""
    try:
        level = number(_plain(robustness), SHARE, "a number such as 0.8")
    except InputError as error:
        raise InputError(f"the robustness: {error}") from None
    if not 0 <= level <= 1:
        raise InputError(f"the robustness must be from 0 to 1, got {robustness}.")
    return level


def _plain(value: Any) -> object:
    """A float for whatever stands for one, such as True or an array of one entry."""
    try:
        return value if isinstance(value, str) else float(value)
    except (TypeError, ValueError, OverflowError):
        return value


def _parsed(problem: ResolvedGoals, text: str) -> tuple[str, bool | None, float | str]:
    if not (sides := comparison(text)):
        raise InputError(
            f"cannot read the bound {shown(text)}. Write a structure, a figure and a limit, as in "
            f'"{example_bound(problem)}".'
        )
    return sides


def _objective_named(axes: tuple[Axis, ...], name: str) -> int | None:
    """By its own name or else by its structure's, in any letter case if that is the only way."""
    spellings = [*(axis.name for axis in axes), *(axis.structure or "" for axis in axes)]
    found = matching(name, spellings)
    found = [k for k in found if k < len(axes)] or [k - len(axes) for k in found]
    found = found or matching(name, (axis.in_per_cent for axis in axes))
    if len(found) > 1:
        choices = " or ".join(f'"{axes[k].name}"' for k in found)
        raise InputError(f'"{name}" has several objectives. Write {choices}.')
    return found[0] if found else None


def true_mix(convex: ConvexProblem, mixer: Mixer, level: float, limits: Vector) -> Vector:
    """The shares of a mix whose own figures meet a wish, or else an error that says what can be."""
    mixes, problem = TrueMixes(convex.program, mixer), convex.problem
    shares = mixes.meeting(level, limits)
    if shares is None and not problem.has_convex_bounds:
        program = replace(convex.program, constraints=problem.program.constraints)
        shares = meeting_as_written(program, mixer, level, limits)
    if shares is None:
        scope = convex.scope and f"\nThat is proved {convex.scope}."
        raise InfeasibleError(what_can_be(mixes, problem.axes, level, limits) + scope)
    return shares


def what_can_be(mixes: TrueMixes, axes: tuple[Axis, ...], level: float, limits: Vector) -> str:
    """For a wish that no mix meets: what each part of it can reach if the others are kept."""
    offers = []
    if (highest := mixes.highest(limits)) is not None:
        kept = "with these bounds, " if np.isfinite(limits).any() else ""
        offers.append(f"{kept}r can be at most {highest:g}")
    level = min(level, mixes.mixer.top)
    for place in np.flatnonzero(np.isfinite(limits)).tolist():
        axis, free = axes[place], np.full(len(limits), np.inf)
        for others, words in [(limits, ""), (free, " without the other bounds")]:
            if (best := mixes.least(place, level, others)) is not None:
                reach = f"down to {best + 0:g}" if axis.minimize else f"up to {0 - best:g}"
                reach = f"{reach} {axis.unit}".strip()
                offers.append(f"at r = {level:.3g}, {axis.name} can go {reach}{words}")
                break
    return "\n  ".join(["no mix of the front's plans meets that wish. What can be had:", *offers])
