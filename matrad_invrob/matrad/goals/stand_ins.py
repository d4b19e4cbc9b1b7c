"""A protocol of linear stand-ins for the objectives and constraints in ``cst``."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from matrad_invrob.arrays import Indices
from matrad_invrob.errors import InputError, warn
from matrad_invrob.goals.goal import Bound
from matrad_invrob.matrad.goals.classes import Goal, Notes, claims, lapses
from matrad_invrob.matrad.goals.linear_forms import (
    Wish,
    bounds_for,
    linear_goal,
    prescription,
    wish_for,
)
from matrad_invrob.patient.case import Case, Structure
from matrad_invrob.patient.grids import structure_voxels
from matrad_invrob.protocol.goals import bounds_of
from matrad_invrob.protocol.model import (
    MAX_OBJECTIVES,
    Constraint,
    Objective,
    Protocol,
    Region,
    protocol_from,
)

DEFAULT_RELATIVE = 0.02
# Shares of the prescription. Tail means at these are about as wide as the paper's 40 to 50 Gy
# round 45 Gy, and unlike a minimum and a maximum they do not hang on a few voxels at the edge.
_COVERAGE, _CEILING = 0.9, 1.1
_FEW = 4  # objectives; a front of more takes many minutes on a clinical case
_NEAR = 1.25  # under a looser upper bound, a maximised mean would stray far from the prescription


@dataclass
class Translation:
    """The goals of ``cst`` as parts of a protocol, with all that the user must be told."""

    objectives: list[Objective] = field(default_factory=list)
    constraints: list[Constraint] = field(default_factory=list)  # as cst has them
    proposed: list[Constraint] = field(default_factory=list)  # from the prescriptions
    regions: dict[str, Region] = field(default_factory=dict)
    notes: Notes = field(default_factory=Notes)

    def defaults(self) -> dict[str, Any]:
        """The settings that go with these goals."""
        # A bound of our own making must not fail on voxels that no plan can reach.
        lenient = self.proposed and all(bound.upper for bound in _bounds(self.constraints))
        return {
            "overlap": "priority",
            "unreachable": "ignore" if lenient else "error",
            "uncertainty": {"relative": DEFAULT_RELATIVE},
        }


def protocol_from_cst(
    structures: Sequence[Structure], settings: Protocol | None = None, case: Case | None = None
) -> Protocol:
    """The protocol that stands for the goals in ``cst``. Each change to them is a warning.

    Structures overlap by matRad's priorities and the uncertainty is a relative 2 %, unless
    ``settings`` sets these. If ``settings`` has goals of its own, it is returned as it is.
    The ``case`` tells which structures have no voxel on the dose grid.
    """
    if settings is None:
        settings = Protocol()
    if settings.objectives or settings.constraints:
        return settings
    given = {key: getattr(settings, key) for key in settings.model_fields_set}
    by_priority = given.get("overlap", "priority") == "priority"

    def is_lost(structure: Structure) -> bool:
        if case is None:
            return by_priority and is_covered(structure, structures)
        return not len(structure_voxels(case, structure.name, settings.grid, by_priority))

    goals = _translate(structures, is_lost, by_priority, list(settings.regions))
    if goals.notes.refusals:
        raise InputError("\n".join(goals.notes.refusals))
    if not (goals.objectives or goals.constraints):
        raise InputError(
            " ".join(["cst has no objectives or constraints to use.", *goals.notes.lines()])
            + ' Give a protocol; "matrad-invrob inspect WORKSPACE --draft FILE" writes a start.'
        )
    for line in goals.notes.lines():
        warn(line)
    warn(
        "These are linear stand-ins for the goals in cst. For the goals as they are, and the plan "
        'that matRad would give, use --goals matrad (in a protocol, goals = "matrad").'
    )
    if "uncertainty" not in given:
        warn(f"r = 1 stands for an error of {100 * DEFAULT_RELATIVE:g} % in each entry of dij.")
    constraints = goals.constraints + goals.proposed
    counted = {own.structure or "" for own in goals.objectives} | {c.structure for c in constraints}
    counted = counted.union(*(region.of for region in goals.regions.values()))
    idle = claims(structures, counted, is_lost) if by_priority else []
    parts = {
        "regions": {**settings.regions, **goals.regions},
        "objectives": goals.objectives,
        "constraints": [*constraints, *idle],
    }
    return protocol_from(goals.defaults() | given | parts, "goals from cst")


def _translate(
    structures: Sequence[Structure],
    is_lost: Callable[[Structure], bool],
    by_priority: bool,
    region_names: Sequence[str],
) -> Translation:
    """Linear goals for those in ``cst``. New regions keep clear of ``region_names``."""
    result = Translation()
    objectives: list[Goal] = []
    for structure in structures:
        if not structure.goals or lapses(structure, is_lost, result.notes):
            continue
        for stored in structure.goals:
            try:
                goal = linear_goal(structure, stored, result.notes)
                if goal and not goal.is_constraint:
                    objectives.append(goal)
                elif goal and (keys := bounds_for(goal, result.notes)):
                    result.constraints.append(Constraint(structure=structure.name, **keys))
            except InputError as error:
                result.notes.refusals.append(f'cst, "{structure.name}": {error}')

    doses = {s: dose for s in structures if (dose := prescription(s, objectives))}
    top = max(doses.values(), default=0.0)
    result.proposed = _proposals(doses, objectives, result, by_priority)
    bounds = _bounds(result.constraints + result.proposed)
    capped = {bound.structure for bound in bounds if bound.upper and bound.dose <= _NEAR * top}
    wishes = []
    for goal in objectives:
        may_rise = goal.structure.name in capped and doses.get(goal.structure) == top
        wishes.append(wish_for(goal, may_rise, result.notes))
    if len({goal.penalty for goal in objectives}) > 1:
        result.notes.add(None, "The penalties in cst weigh nothing here: you pick from the front.")
    taken = {structure.name for structure in structures} | set(region_names)
    for wish in _at_most_eight(wishes, result.notes):
        result.objectives.append(_objective(wish, taken, result))
    if wishes and not bounds:
        result.notes.add(None, "cst has neither a prescription nor a bound, so r means little.")
    return result


def _bounds(constraints: Sequence[Constraint]) -> list[Bound]:
    return [bound for constraint in constraints for bound in bounds_of(constraint, "cst")]


def is_covered(structure: Structure, structures: Sequence[Structure]) -> bool:
    """Whether structures with goals and a higher priority take all its voxels."""
    winners = [s.voxels for s in structures if s.goals and s.priority < structure.priority]
    voxels: Indices = structure.voxels
    if not 0 < voxels.size <= sum(winner.size for winner in winners):
        return False
    return bool(np.isin(voxels, np.concatenate(winners)).all())


def _proposals(
    doses: dict[Structure, float], objectives: list[Goal], result: Translation, by_priority: bool
) -> list[Constraint]:
    """Bounds from the prescription, on each side on which cst leaves a target free."""
    own = _bounds(result.constraints)
    top = max(doses.values(), default=0.0)
    # A target next to a boost shares its hot spots, so one ceiling serves all targets.
    tolerated = [g.dose for g in objectives if g.structure in doses and g.limits_overdose]
    demanded = [bound.dose for bound in own if not bound.upper]
    ceiling = round(max([_CEILING * top, *tolerated, *(_CEILING * d for d in demanded)]), 4)
    proposals = []
    for target, dose in doses.items():
        uppers = [b.dose for b in own if b.structure == target.name and b.upper]
        has_lower = any(b.structure == target.name and not b.upper for b in own)
        goals = []
        if not has_lower:
            # Air in a target gets next to no dose. With 1 % of it, the coldest 5 % fall short.
            goals.append(f"D90 >= {_COVERAGE * min([dose, *uppers]):g} Gy")
        mean = None
        if not uppers:
            goals.append(f"D2 <= {ceiling:g} Gy")
            if dose < top and not has_lower and not _holds_boost(target, doses, by_priority):
                mean = round(max(_CEILING * dose, _COVERAGE * top), 4)
        if goals:
            bounds: dict[str, Any] = {"dose_volume": goals, "max_mean": mean, "tail_means": True}
            proposals.append(Constraint(structure=target.name, **bounds))
            listed = " and ".join(goals + ([f"mean <= {mean:g} Gy"] if mean else []))
            result.notes.add(
                target,
                f"r needs hard bounds, so the prescription of {dose:g} Gy was turned into "
                f"{listed}. Give a protocol to choose your own.",
            )
    return proposals


def _holds_boost(target: Structure, doses: dict[Structure, float], by_priority: bool) -> bool:
    """Whether the target keeps voxels of one with a higher prescription."""
    return any(
        dose > doses[target]
        and not (by_priority and other.priority < target.priority)
        and np.isin(other.voxels, target.voxels).any()
        for other, dose in doses.items()
    )


def _at_most_eight(wishes: list[Wish], notes: Notes) -> list[Wish]:
    """Joins structures, the most alike first, while there are many objectives."""
    wishes = _joined(wishes, [(wish.structures, wish.keys) for wish in wishes])
    if len(wishes) > _FEW:
        # Priority keeps the body apart from the organs, whose dose its volume would drown.
        ranks = [None if wish.on_target else wish.structures[0].priority for wish in wishes]
        wishes = _joined(wishes, [(r, w.keys) for r, w in zip(ranks, wishes, strict=True)])
    if len(wishes) <= MAX_OBJECTIVES:
        return wishes
    ranked = sorted(wishes, key=lambda wish: (not wish.on_target, -wish.penalty))
    room = MAX_OBJECTIVES - (not ranked[-1].on_target)
    for wish in ranked[room:]:
        fate = "left out" if wish.on_target else "replaced by minimising the mean"
        for structure in wish.structures:
            notes.add(structure, f"beyond eight objectives, one of low penalty is {fate}.")
    spare = [
        replace(wish, keys=(("minimize", "mean"),)) for wish in ranked[room:] if not wish.on_target
    ]
    return [wish for wish in wishes if wish in ranked[:room]] + _joined(spare, [0] * len(spare))


def _joined(wishes: list[Wish], labels: Sequence[object]) -> list[Wish]:
    groups: dict[object, Wish] = {}
    for label, wish in zip(labels, wishes, strict=True):
        first = groups.get(label, wish)
        members = tuple(dict.fromkeys(first.structures + wish.structures))
        groups[label] = Wish(members, first.keys, max(first.penalty, wish.penalty))
    return list(groups.values())


def _objective(wish: Wish, taken: set[str], result: Translation) -> Objective:
    name = wish.structures[0].name
    if len(wish.structures) > 1:
        stem = "Targets" if wish.on_target else "Organs"
        options = (stem, *(f"{stem} {n}" for n in range(2, len(taken) + 3)))
        name = next(option for option in options if option not in taken)
        taken.add(name)
        result.regions[name] = Region(of=tuple(structure.name for structure in wish.structures))
        note = f'a front of many objectives takes long, so these share one, as the region "{name}".'
        for structure in wish.structures:
            result.notes.add(structure, note)
    return Objective(structure=name, **dict(wish.keys))
