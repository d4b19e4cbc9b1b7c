"""The goals of ``cst`` as they are, in the words of a protocol."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from matrad_invrob.errors import InputError, warn
from matrad_invrob.matrad.goals.classes import Goal, Notes, checked, claims, lapses
from matrad_invrob.matrad.session.patient import Patient
from matrad_invrob.names import folded
from matrad_invrob.patient.case import Case, StoredGoal, Structure
from matrad_invrob.patient.grids import structure_voxels
from matrad_invrob.protocol.goals import Constraint, Objective
from matrad_invrob.protocol.model import Protocol, protocol_from
from matrad_invrob.uncertainty.aggregation import MODES

# It weighs roots, so it is a factor of 25 or more in penalties. At 30, targets lose a third of
# their D95 at one end of the front, and hot spots reach 175 % of the prescription at another.
TRADEOFF_LIMIT = 5.0
_BODY = 0.8  # of the organs' voxels: a structure that holds so many of them is the body

# Each objective class of matRad, as the keys of a goal.
_OBJECTIVES: dict[str, Callable[..., dict[str, Any]]] = {
    "SquaredDeviation": lambda dose: {"minimize": "rms_deviation", "threshold": dose},
    "SquaredOverdosing": lambda dose: {"minimize": "rms_overdose", "threshold": dose},
    "SquaredUnderdosing": lambda dose: {"minimize": "rms_underdose", "threshold": dose},
    "MeanDose": lambda dose: {"minimize": "mean_distance", "threshold": dose},
    "EUD": lambda dose, k: {"minimize": "eud_distance", "threshold": dose, "exponent": k},
    "MaxDVH": lambda dose, v: {"minimize": "dvh_overdose", "threshold": dose, "volume": f"{v!r}%"},
    "MinDVH": lambda dose, v: {"minimize": "dvh_underdose", "threshold": dose, "volume": f"{v!r}%"},
}


def exact_protocol(case: Case | Patient, settings: Protocol) -> Protocol:
    """The settings, with cst's objectives and, unless they have constraints, cst's constraints."""
    given = {key: getattr(settings, key) for key in settings.model_fields_set - {"goals"}}
    defaults = {"overlap": "priority", "tradeoff_limit": TRADEOFF_LIMIT}
    if plans_physical(case):
        defaults["quantity"] = "physical"
    by_priority, notes = (defaults | given)["overlap"] == "priority", Notes()

    def is_lost(structure: Structure) -> bool:
        return not len(structure_voxels(case._anatomy, structure.name, settings.grid, by_priority))

    goals = exact_goals(
        case._anatomy.structures, case.fractions, is_lost, notes, not settings.constraints
    )
    if notes.refusals:
        raise InputError("\n".join(notes.refusals))
    if not (goals["objectives"] or goals["constraints"] or settings.constraints):
        raise InputError(
            " ".join(["cst has no objectives or constraints to use.", *notes.lines()])
            + ' Give a protocol; "matrad-invrob inspect WORKSPACE --draft FILE" writes a start.'
        )
    for line in notes.lines():
        warn(line)
    source = settings.source if settings.constraints else "goals from cst"
    return protocol_from(defaults | goals | given, source)


def plans_physical(case: Case | Patient) -> bool:
    """Whether matRad would optimise physical dose, though the case has a biological one."""
    return case.optimises_physical and (case.rbe != 1 or case.nonlinear_model is not None)


def exact_goals(
    structures: Sequence[Structure],
    fractions: float | None,
    is_lost: Callable[[Structure], bool],
    notes: Notes,
    with_constraints: bool = True,
) -> dict[str, list[dict[str, Any]]]:
    """The "objectives", at most three sums, and the "constraints". A lost structure is empty."""
    sums: dict[Structure, list[dict[str, Any]]] = {}
    constraints: list[dict[str, Any]] = []
    for structure in (structure for structure in structures if structure.goals):
        own, before = sums.setdefault(structure, []), len(constraints)
        if not lapses(structure, is_lost, notes):
            for stored in structure.goals:
                try:  # each table is checked here, where its structure is known
                    goal = checked(structure, stored, notes)
                    if goal and not goal.is_constraint:
                        Objective(**(keys := _objective(goal, stored)))
                        own.append(keys)
                    elif goal and with_constraints:
                        for keys in _constraints(goal, stored, fractions, notes):
                            Constraint(**keys)
                            constraints.append(keys)
                except InputError as error:
                    notes.refusals.append(f'cst, "{structure.name}": {error}')
        if not own and len(constraints) == before and structure.name.strip():
            # In matRad it takes voxels from the structures below it all the same.
            own.append({"structure": structure.name, "minimize": "mean", "penalty": 0})
    objectives = _grouped(sums)
    if constraints and not objectives:
        constraints += claims(structures, {own["structure"] for own in constraints}, is_lost)
    return {"objectives": objectives, "constraints": constraints}


def _mark(stored: StoredGoal) -> str:
    mode = stored.robustness.upper()
    if mode != "NONE" and mode not in MODES:
        raise InputError(f'matRad has no robustness "{stored.robustness}". Correct it.')
    return mode


def _wish(goal: Goal, stored: StoredGoal) -> dict[str, Any]:
    keys = _OBJECTIVES[goal.kind](*goal.values)
    is_quadratic = goal.kind == "MeanDose" and stored.parameters[1:2] == (2.0,)
    return keys | ({"minimize": "squared_mean_distance"} if is_quadratic else {})


def _objective(goal: Goal, stored: StoredGoal) -> dict[str, Any]:
    mode = _mark(stored)
    if mode == "PROB" and stored is not goal.structure.goals[0]:
        mode = "EXPECTED"  # matRad adds the variance for a structure's first goal only
    keys = {"structure": goal.structure.name, **_wish(goal, stored)}
    return keys | {"penalty": goal.penalty, "robustness": mode}


def _constraints(
    goal: Goal, stored: StoredGoal, fractions: float | None, notes: Notes
) -> Iterator[dict[str, Any]]:
    *first, low, high = goal.values
    mode, keys = _mark(stored), dict[str, Any]()
    if goal.kind == "DoseConstraintFromObjective":
        if fractions is None:
            raise InputError(f"{goal} is per fraction, so it needs pln and dij.")
        keys = _bounded(goal, stored, low + high, fractions)
    elif goal.kind == "MinMaxDVH":
        if limits := goal.volume_limits():
            keys["dose_volume"] = limits
    else:
        word = {"MinMaxDose": "", "MinMaxMeanDose": "_mean", "MinMaxEUD": "_eud"}[goal.kind]
        for sense, dose, binds in [("min", low, low > 0), ("max", high, high < math.inf)]:
            if binds:
                keys[sense + word] = {"exponent": first[0], "dose": dose} if first else dose
    if keys:
        yield {"structure": goal.structure.name, **keys, "robustness": mode}
    else:
        notes.add(goal.structure, f"{goal} holds for every dose and is left out.")


def _bounded(goal: Goal, stored: StoredGoal, most: float, fractions: float) -> dict[str, Any]:
    """The bound that keeps an objective's value, without its penalty, at most ``most``."""
    inner = stored.objective and checked(goal.structure, stored.objective, Notes(), weighed=False)
    if not stored.objective or not inner or inner.is_constraint or most < 0:
        raise InputError(
            f"{goal} has no objective that can be read, or a limit below 0. Correct it."
        )
    keys = _wish(inner, stored.objective)
    word = keys.pop("minimize")
    dose = fractions * (most if word == "mean_distance" else math.sqrt(most))
    return {f"max_{word.removeprefix('squared_')}": keys | {"dose": dose}}


def _grouped(sums: dict[Structure, list[dict[str, Any]]]) -> list[dict[str, Any]]:
    """The targets' goals, the organs', and those of the body around them."""
    counted = [s for s, goals in sums.items() if any(goal["penalty"] for goal in goals)]
    others = [structure for structure in counted if structure.kind != "TARGET"]
    rest = [structure for structure in others if is_body(structure, counted)]
    groups = {
        "Targets": [structure for structure in counted if structure.kind == "TARGET"],
        "Organs": [structure for structure in others if structure not in rest],
        "Body": rest,
    }
    objectives: list[dict[str, Any]] = [
        {"name": members[0].name if len(members) == 1 else name}
        | {"sum": [goal for structure in members for goal in sums[structure]]}
        for name, members in groups.items()
        if members
    ]
    if len({folded(objective["name"]) for objective in objectives}) < len(objectives):
        names = [name for name, members in groups.items() if members]
        objectives = [own | {"name": name} for own, name in zip(objectives, names, strict=True)]
    if objectives:
        objectives[-1]["sum"] += [g for s, goals in sums.items() if s not in counted for g in goals]
    return objectives


def is_body(structure: Structure, counted: Sequence[Structure]) -> bool:
    """Whether it is the outline: marked so, or around nearly all the others."""
    others = [other.voxels for other in counted if other is not structure]
    if structure.kind == "EXTERNAL" or not others:
        return structure.kind == "EXTERNAL"
    return bool(np.isin(np.concatenate(others), structure.voxels, kind="table").mean() >= _BODY)
