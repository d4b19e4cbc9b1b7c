"""Drawn goals as a user gives them: in the tables of a protocol, or as matRad's classes in cst."""

import math
from collections.abc import Sequence
from typing import Any

from seeded.goals import Goal
from seeded.phantom import StoredGoal

OBJECTIVE_CLASSES = {
    "rms_deviation": "SquaredDeviation",
    "rms_overdose": "SquaredOverdosing",
    "rms_underdose": "SquaredUnderdosing",
    "mean_distance": "MeanDose",
    "squared_mean_distance": "MeanDose",
    "eud_distance": "EUD",
    "dvh_overdose": "MaxDVH",
    "dvh_underdose": "MinDVH",
}
CONSTRAINT_CLASSES = {
    "min": "MinMaxDose",
    "max": "MinMaxDose",
    "mean": "MinMaxMeanDose",
    "eud": "MinMaxEUD",
    "V": "MinMaxDVH",
}


def objective_table(goals: Sequence[Goal], name: str) -> dict[str, Any]:
    """An [[objective]] of one goal, or the sum of several."""
    tables = []
    for goal in goals:
        wish, keys = goal.measure, goal.keys
        if wish in ("D", "V"):
            wish, keys = f"{wish}{goal.volume or goal.threshold:g}", {}
        table = {"structure": goal.structure, "minimize" if goal.upper else "maximize": wish}
        tables.append(table | keys | {"penalty": goal.penalty, "robustness": goal.mark})
    return {"name": name} | (tables[0] if len(tables) == 1 else {"sum": tables})


def constraint_table(bounds: Sequence[Goal]) -> dict[str, Any]:
    """A [[constraint]] of one bound, or of both sides of a figure."""
    first = bounds[0]
    table: dict[str, Any] = {"structure": first.structure, "robustness": first.mark}
    table |= {"delta": first.delta, "nominal": first.nominal, "tail_means": first.tail_means}
    for bound in bounds:
        sense, relation = ("max", "<=") if bound.upper else ("min", ">=")
        if bound.measure == "D":
            table["dose_volume"] = f"D{bound.volume:g} {relation} {bound.limit}"
        elif bound.measure == "V":
            table["dose_volume"] = f"V{bound.limit} {relation} {bound.volume:g}%"
        else:
            key = sense if bound.measure == sense else f"{sense}_{bound.measure}"
            table[key] = bound.keys | {"dose": bound.limit} if bound.keys else bound.limit
    return table


def wish_text(bound: Goal) -> str:
    """A bound on a figure, as ``pick`` takes it."""
    figure = bound.measure
    if bound.volume:
        figure += f" {bound.volume:g}%"
    if bound.exponent:
        figure += f"({bound.exponent:g})"
    return f"{bound.structure} {figure}{'<=' if bound.upper else '>='}{bound.limit}"


def stored_objective(goal: Goal) -> StoredGoal:
    """The objective of matRad that has the goal's measure."""
    name, parameters = OBJECTIVE_CLASSES[goal.measure], tuple(map(float, goal.keys.values()))
    if name == "MeanDose":
        parameters += (1.0 if goal.measure == "mean_distance" else 2.0,)
    return StoredGoal(f"DoseObjectives.matRad_{name}", parameters, goal.penalty, goal.mark)


def stored_constraint(bounds: Sequence[Goal], fractions: float) -> StoredGoal:
    """The constraint of matRad for one bound, or for both sides of a figure."""
    first, inner = bounds[0], None
    name = CONSTRAINT_CLASSES.get(first.measure, "DoseConstraintFromObjective")
    if first.measure in OBJECTIVE_CLASSES:
        most = (first.limit / fractions) ** (1 if first.measure == "mean_distance" else 2)
        parameters, inner = (0.75 * most, 0.25 * most), stored_objective(first)
    elif first.measure == "V":
        parameters = (first.limit, *((0, first.volume) if first.upper else (first.volume, 100)))
    else:
        limits = {bound.upper: bound.limit for bound in bounds}
        parameters = (*first.keys.values(), limits.get(False, 0), limits.get(True, math.inf))
    values = tuple(map(float, parameters))
    return StoredGoal(f"DoseConstraints.matRad_{name}", values, None, first.mark, objective=inner)
