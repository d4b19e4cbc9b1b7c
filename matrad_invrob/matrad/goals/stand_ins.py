"""A protocol of linear stand-ins for the objectives and constraints in ``cst``."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from matrad_invrob.errors import InputError, warn
from matrad_invrob.goals.goal import Bound
from matrad_invrob.matrad.goals.classes import FROM_OBJECTIVE, Goal, Keys
from matrad_invrob.matrad.goals.reader import Reader
from matrad_invrob.patient.case import Case, Structure
from matrad_invrob.protocol.goals import Constraint, Objective, bounds_of
from matrad_invrob.protocol.model import MAX_OBJECTIVES, Protocol, Region, protocol_from

DEFAULT_RELATIVE = 0.02
# Shares of the prescription. Tail means at these are about as wide as the paper's 40 to 50 Gy
# round 45 Gy, and unlike a minimum and a maximum they do not hang on a few voxels at the edge.
_COVERAGE, _CEILING = 0.9, 1.1
_FEW = 4  # objectives; a front of more takes many minutes on a clinical case
_NEAR = 1.25  # under a looser upper bound, a maximised mean would stray far from the prescription


@dataclass(frozen=True)
class Wish:
    """A linear objective on the union of structures."""

    structures: tuple[Structure, ...]
    keys: tuple[tuple[str, Any], ...]  # those of an [[objective]] table, but for the structure
    penalty: float

    @property
    def on_target(self) -> bool:
        """Whether the structures are targets."""
        return self.structures[0].kind == "TARGET"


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
    reader = Reader(structures, settings, case._anatomy if case else None)
    goals = _StandIns(reader, dict(settings.regions))
    reader.finish(bool(goals.objectives or goals.constraints))
    warn(
        "These are linear stand-ins for the goals in cst. For the goals as they are, and the plan "
        'that matRad would give, use --goals matrad (in a protocol, goals = "matrad").'
    )
    if "uncertainty" not in reader.given:
        warn(f"r = 1 stands for an error of {100 * DEFAULT_RELATIVE:g} % in each entry of dij.")
    return goals.protocol()


class _StandIns:
    """The transformation of cst's goals into linear ones. It adds to the regions that it gets."""

    def __init__(self, reader: Reader, regions: dict[str, Region]) -> None:
        self.reader, self.regions, self._counted = reader, regions, set[str]()
        self.constraints: list[Constraint] = []  # as cst has them
        self._goals: list[Goal] = []
        reader.read(self._take)
        doses = {s: dose for s in reader.structures if (dose := _prescription(s, self._goals))}
        top = max(doses.values(), default=0.0)
        self.proposed = _proposals(doses, self._goals, _bounds(self.constraints), reader)
        bounds = _bounds(self.constraints + self.proposed)
        capped = {bound.structure for bound in bounds if bound.upper and bound.dose <= _NEAR * top}
        rising = [s for s in doses if s.name in capped and doses[s] == top]
        wishes = [_wish_for(goal, goal.structure in rising, reader) for goal in self._goals]
        if len({goal.penalty for goal in self._goals}) > 1:
            reader.note(None, "The penalties in cst weigh nothing here: you pick from the front.")
        self.objectives = [self._objective(wish) for wish in _at_most_eight(wishes, reader)]
        if wishes and not bounds:
            reader.note(None, "cst has neither a prescription nor a bound, so r means little.")

    def _take(self, goal: Goal) -> None:
        if goal.is_constraint:
            keys = _bounds_for(goal, self.reader)
            self.constraints.append(Constraint(structure=goal.structure.name, **keys))
        else:
            self._goals.append(goal)
        if (mode := goal.stored.robustness).lower() not in ("none", ""):
            self.reader.note(
                goal.structure,
                f'matRad\'s robustness "{mode}" is replaced by the level r. To base r on the error '
                'scenarios, set scenarios = "each" under [uncertainty].',
            )

    def _objective(self, wish: Wish) -> Objective:
        names = [structure.name for structure in wish.structures]
        name, stem = names[0], "Targets" if wish.on_target else "Organs"
        if len(names) > 1:
            taken = {*self.regions, *(structure.name for structure in self.reader.structures)}
            options = (stem, *(f"{stem} {n}" for n in range(2, len(taken) + 3)))
            name = next(option for option in options if option not in taken)
            self.regions[name] = Region(of=tuple(names))
            note = "a front of many objectives takes long, so these share one, as the region"
            for structure in wish.structures:
                self.reader.note(structure, f'{note} "{name}".')
        self._counted.update(names)
        return Objective(structure=name, **dict(wish.keys))

    def protocol(self) -> Protocol:
        """The goals, with the settings that go with them unless others were given."""
        reader, constraints = self.reader, self.constraints + self.proposed
        counted = self._counted | {own.structure for own in constraints}
        # A bound of our own making must not fail on voxels that no plan can reach.
        is_lenient = self.proposed and all(bound.upper for bound in _bounds(self.constraints))
        defaults: Keys = {"unreachable": "ignore" if is_lenient else "error"}
        defaults["uncertainty"] = {"relative": DEFAULT_RELATIVE}
        idle = reader.claims(counted) if reader.by_priority else []
        parts: Keys = {"objectives": self.objectives, "constraints": [*constraints, *idle]}
        parts["regions"] = self.regions
        return protocol_from(defaults | reader.given | parts, "goals from cst")


def _bounds_for(goal: Goal, reader: Reader) -> Keys:
    """The keys of a [[constraint]] table that ensure a constraint."""
    if goal.kind == FROM_OBJECTIVE:
        raise InputError("a bound on an objective has no linear form. Use --goals matrad.")
    if goal.kind != "MinMaxEUD":
        return goal.keys
    # The EUD lies between the mean and the maximum for k > 1, else the minimum and the mean.
    k = goal.values[0]
    words = {"min_eud": "min" if k < 1 else "min_mean", "max_eud": "max" if k > 1 else "max_mean"}
    keys = {words[key]: own["dose"] for key, own in goal.keys.items()}
    if k != 1:
        listed = " and ".join(f"{key} = {dose:g} Gy" for key, dose in keys.items())
        reader.note(goal.structure, f"{goal} is replaced by {listed}, which is stricter.")
    return keys


def _prescription(structure: Structure, objectives: Sequence[Goal]) -> float | None:
    """The dose prescribed to a target. As in matRad's indicators, the lowest one counts."""
    goals = [goal for goal in objectives if goal.structure is structure and goal.prescribes]
    goals = [goal for goal in goals if goal.kind.startswith("Squared")] or goals
    return min((goal.dose for goal in goals), default=None)


def _wish_for(goal: Goal, may_rise: bool, reader: Reader) -> Wish:
    """The stand-in for an objective. ``may_rise``: bounds keep the mean near the prescription."""
    keys: Keys
    if goal.limits_overdose and goal.dose > 0:
        keys = {"minimize": "overdose", "threshold": goal.dose}
        words = f"minimising the mean overdose above {goal.dose:g} Gy"
    elif goal.kind in ("SquaredUnderdosing", "MinDVH") or (goal.prescribes and not may_rise):
        keys = {"minimize": "underdose", "threshold": goal.dose}
        words = f"minimising the mean underdose below {goal.dose:g} Gy"
    elif goal.prescribes:
        keys, words = {"maximize": "mean"}, "maximising the mean dose"
    elif goal.kind == "EUD" and goal.values[1] > 1:
        # Like the EUD, this moves from the mean to the maximum as the exponent grows.
        volume = max(1, round(100 / goal.values[1]))
        keys = {"minimize": "hottest", "volume": volume}
        words = f"minimising the mean of the hottest {volume} %"
    else:
        keys, words = {"minimize": "mean"}, "minimising the mean dose"
    if (goal.kind, goal.dose) != ("MeanDose", 0):
        reader.note(goal.structure, f"{goal} is replaced by {words}.")
    return Wish((goal.structure,), tuple(keys.items()), goal.penalty)


def _bounds(constraints: Sequence[Constraint]) -> list[Bound]:
    return [bound for constraint in constraints for bound in bounds_of(constraint, "cst")]


def _proposals(
    doses: dict[Structure, float], objectives: list[Goal], own: list[Bound], reader: Reader
) -> list[Constraint]:
    """Bounds from the prescription, on each side on which cst leaves a target free."""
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
            if dose < top and not has_lower and not _holds_boost(target, doses, reader.by_priority):
                mean = round(max(_CEILING * dose, _COVERAGE * top), 4)
        if goals:
            bounds: Keys = {"dose_volume": goals, "max_mean": mean, "tail_means": True}
            proposals.append(Constraint(structure=target.name, **bounds))
            listed = " and ".join(goals + ([f"mean <= {mean:g} Gy"] if mean else []))
            reader.note(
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


def _at_most_eight(wishes: list[Wish], reader: Reader) -> list[Wish]:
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
            reader.note(structure, f"beyond eight objectives, one of low penalty is {fate}.")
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
