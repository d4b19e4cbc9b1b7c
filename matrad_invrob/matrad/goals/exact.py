"""The goals of ``cst`` as they are, in the words of a protocol."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from matrad_invrob.errors import InputError
from matrad_invrob.goals.quantities import QUANTITIES, Bed
from matrad_invrob.matrad.goals.classes import CLASSES, FROM_OBJECTIVE, Goal, Keys, checked, kind_of
from matrad_invrob.matrad.goals.reader import Reader
from matrad_invrob.matrad.session.patient import Patient
from matrad_invrob.names import folded
from matrad_invrob.patient.case import Case, Structure
from matrad_invrob.protocol.goals import Constraint, Objective
from matrad_invrob.protocol.model import Protocol, protocol_from
from matrad_invrob.uncertainty.aggregation import MODES

# It weighs roots, so it is a factor of 25 or more in penalties. At 30, targets lose a third of
# their D95 at one end of the front, and hot spots reach 175 % of the prescription at another.
TRADEOFF_LIMIT = 5.0
_BODY = 0.8  # of the organs' voxels: a structure that holds so many of them is the body


def exact_protocol(case: Case | Patient, settings: Protocol) -> Protocol:
    """The settings, with cst's objectives and, unless they have constraints, cst's constraints."""
    reader = Reader(case._anatomy.structures, settings, case._anatomy)
    word = settings.quantity if settings.quantity != "auto" else case.optimised
    kind = QUANTITIES.get(word)
    in_place = kind(alpha_beta=settings.alpha_beta) if kind and issubclass(kind, Bed) else None
    goals = exact_goals(reader, case.fractions, not settings.constraints, in_place)
    reader.finish(bool(goals["objectives"] or goals["constraints"] or settings.constraints))
    defaults: Keys = {"tradeoff_limit": TRADEOFF_LIMIT}
    if plans_physical(case):
        defaults["quantity"] = "physical"
    source = settings.source if settings.constraints else "goals from cst"
    return protocol_from(defaults | goals | reader.given, source)


def is_whole(case: Case, settings: Protocol) -> bool:
    """Whether the objectives of ``exact_protocol`` add up to matRad's, with none left out."""
    stored = (goal for own in case.structures if own.is_planned for goal in own.goals)
    is_changed = settings.rbe_model or settings.alpha_beta or settings.quantity != "auto"
    is_shared = "overlap" in settings.model_fields_set and settings.overlap == "shared"
    return not (is_changed or is_shared) and all(kind_of(goal) in CLASSES for goal in stored)


def plans_physical(case: Case | Patient) -> bool:
    """Whether matRad would optimise physical dose, though the case has a biological one."""
    return case.optimises_physical and (case.rbe != 1 or case.nonlinear_model is not None)


def exact_goals(
    reader: Reader,
    fractions: float | None,
    with_constraints: bool = True,
    quantity: Bed | None = None,
) -> dict[str, list[Keys]]:
    """The "objectives", at most three sums, and the "constraints"; with ``quantity`` for doses."""
    sums: dict[Structure, list[Keys]] = {s: [] for s in reader.structures if s.goals}
    constraints: list[Keys] = []

    def take(goal: Goal) -> None:  # each table is checked here, where its structure is known
        if goal.is_constraint and not with_constraints:
            return
        mode = goal.stored.robustness.upper()
        if mode != "NONE" and mode not in MODES:
            raise InputError(f'matRad has no robustness "{goal.stored.robustness}". Correct it.')
        convert = partial(_converted, fractions=fractions, quantity=quantity)
        is_limit = goal.kind == FROM_OBJECTIVE
        keys = _bounded(goal, fractions, convert) if is_limit else convert(goal).keys
        keys = {"structure": goal.structure.name, **keys, "robustness": mode}
        keys |= {"quantity": quantity.word} if quantity else {}
        if goal.is_constraint:
            Constraint(**keys)
            return constraints.append(keys)
        if mode == "PROB" and goal.stored is not goal.structure.goals[0]:
            keys["robustness"] = "EXPECTED"  # matRad adds the variance for the first goal only
        Objective(**keys, penalty=goal.penalty)
        sums[goal.structure].append(keys | {"penalty": goal.penalty})

    reader.read(take)
    bounded = {own["structure"] for own in constraints}
    for structure, own in sums.items():
        if not own and structure.name not in bounded and structure.name.strip():
            # In matRad it takes voxels from the structures below it all the same.
            own.append({"structure": structure.name, "minimize": "mean", "penalty": 0})
    objectives = _grouped(sums)
    if constraints and not objectives:
        constraints += reader.claims(bounded)
    return {"objectives": objectives, "constraints": constraints}


def _converted(goal: Goal, fractions: float | None, quantity: Bed | None) -> Goal:
    """As in matRad, each dose becomes the effect or the BED that photons would have with it."""
    if quantity is None:
        return goal
    if fractions is None or not (goal.structure.tissue or quantity.alpha_beta):
        raise InputError(f"the {quantity} of {goal} needs pln, and alphaX and betaX in cst.")
    doses = [name in ("dose", "minimum", "maximum") for name in CLASSES[goal.kind].parameters]
    values = (
        quantity.of_dose(value, fractions, goal.structure.tissue)
        if is_dose and value > 0
        else value
        for value, is_dose in zip(goal.values, doses, strict=True)
    )
    return replace(goal, values=tuple(values))


def _bounded(goal: Goal, fractions: float | None, convert: Callable[[Goal], Goal]) -> Keys:
    """The bound that keeps an objective's value, without its penalty, within the goal's limit."""
    if fractions is None:
        raise InputError(f"{goal} is per fraction, so it needs pln and dij.")
    most = goal.keys["dose"]
    inner = goal.stored.objective and checked(goal.structure, goal.stored.objective)
    if not inner or inner.is_constraint or most < 0:
        raise InputError(
            f"{goal} has no objective that can be read, or a limit below 0. Correct it."
        )
    word = (keys := convert(inner).keys).pop("minimize")
    dose = fractions * (most if word == "mean_distance" else math.sqrt(most))
    return {f"max_{word.removeprefix('squared_')}": keys | {"dose": dose}}


def _grouped(sums: dict[Structure, list[Keys]]) -> list[Keys]:
    """The targets' goals, the organs', and those of the body around them."""
    counted = [s for s, goals in sums.items() if any(goal["penalty"] for goal in goals)]
    others = [structure for structure in counted if structure.kind != "TARGET"]
    rest = [structure for structure in others if is_body(structure, counted)]
    groups = {
        "Targets": [structure for structure in counted if structure.kind == "TARGET"],
        "Organs": [structure for structure in others if structure not in rest],
        "Body": rest,
    }
    groups = {name: members for name, members in groups.items() if members}
    names = [members[0].name if len(members) == 1 else name for name, members in groups.items()]
    if len(set(map(folded, names))) < len(names):
        names = list(groups)
    goals = ([goal for s in members for goal in sums[s]] for members in groups.values())
    objectives: list[Keys] = [{"name": n, "sum": own} for n, own in zip(names, goals, strict=True)]
    if objectives:
        objectives[-1]["sum"] += [g for s, goals in sums.items() if s not in counted for g in goals]
    return objectives


def is_body(structure: Structure, counted: Sequence[Structure]) -> bool:
    """Whether a structure is the outline: of type EXTERNAL, or around nearly all the others."""
    others = [other.voxels for other in counted if other is not structure]
    if structure.kind == "EXTERNAL" or not others:
        return structure.kind == "EXTERNAL"
    return bool(np.isin(np.concatenate(others), structure.voxels, kind="table").mean() >= _BODY)
