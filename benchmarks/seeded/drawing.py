"""Drawing a case from a seed: its phantom, errors and goals, and what is asked of it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from matrad_invrob import Case, Protocol
from seeded import writing
from seeded.goals import DISTANCES, VOXELWISE, Goal
from seeded.model import Model, Task
from seeded.phantom import phantom, reference_plan

ERRORS = ("none", "relative", "by structure", "each", "hull", "lower and upper", "shift")
_STRUCTURES = ("Target", "Organ", "Body")
_MARKS = ("none", "OWC", "COWC", "STOCH", "PROB", "VWWC", "VWWC_INV", "EXPECTED")

# Measures, and whether they are to be low: those that hold the dose down, and those that raise it.
_TWO_SIDED = [(word, True) for word in (*DISTANCES, "rms_deviation")]
_EITHER = ("mean", "eud", "D", "V")
_DOWN = [
    (w, True) for w in (*_EITHER, "max", "hottest", "overdose", "rms_overdose", "dvh_overdose")
]
_UP = [(word, False) for word in (*_EITHER, "min", "coldest")]
_UP += [(word, True) for word in ("underdose", "rms_underdose", "dvh_underdose")] + _TWO_SIDED
_OPPOSITES = {"min": "max", "max": "min", "mean": "mean", "eud": "eud"}


@dataclass(frozen=True)
class Draw:
    """A case, its protocol, and the arguments of each step."""

    seed: int
    case: Case
    protocol: Protocol
    errors: str  # one of ERRORS
    uncertainty: dict[str, Any]
    takers: frozenset[str]  # the structures that win overlaps
    axes: tuple[tuple[Goal, ...], ...]  # the objectives, each a goal or a sum
    bounds: tuple[Goal, ...]  # in the order of Plan.goals
    max_weight: float
    reference: np.ndarray  # the weights that the bounds were drawn around
    robustness: float | None  # for optimize
    tolerance: float  # of the front
    delivery: dict[str, Any]  # the arguments of deliver

    @property
    def objectives(self) -> list[Goal]:
        """The goals of all objectives."""
        return [goal for axis in self.axes for goal in axis]

    def front_task(self) -> Task:
        """The bounds as a front reads them: at their worst, whatever their marks."""
        bounds = tuple(replace(bound, mark="none") for bound in self.bounds)
        return Task(Model(self.case, self.uncertainty, self.takers), bounds, (), self.max_weight)

    def optimum_task(self) -> tuple[Task, float]:
        """The goals as ``optimize`` reads them, and the level that it plans for."""
        uncertainty, level, bounds = self.uncertainty, self.robustness, self.bounds
        objectives = tuple(
            replace(goal, nominal=goal.mark == "none" and (level is None or goal.measure == "mean"))
            for goal in self.objectives
        )
        if level is None:
            is_marked = any(goal.mark != "none" for goal in (*objectives, *bounds))
            level = float(is_marked and bool(self.case.scenarios))
            uncertainty = {"scenarios": "each"} if level else uncertainty
            bounds = tuple(
                replace(bound, nominal=True, delta=0.0) if level and bound.mark == "none" else bound
                for bound in bounds
            )
        model = Model(self.case, uncertainty, self.takers)
        return Task(model, bounds, objectives, self.max_weight), level


def one_of(rng: np.random.Generator, options: Sequence[Any]) -> Any:
    """One of the options, which keeps its type."""
    return options[rng.integers(len(options))]


def _uncertainty(rng: np.random.Generator, errors: str) -> dict[str, Any]:
    relative = {"relative": round(rng.uniform(0.005, 0.04), 3)}
    beside = relative if rng.random() < 0.25 else {}
    sizes = np.round(rng.uniform(0.5, 2, 3), 1) * one_of(rng, [(1, 1, 1), (1, 1, 0), (0, 0, 1)])
    return {
        "none": {"relative": 0.0},
        "relative": relative,
        "by structure": relative | {"relative_by_structure": {"Target": 0.01, "Organ": 0.06}},
        "each": {"scenarios": "each"} | beside,
        "hull": {"scenarios": "hull"} | beside,
        "lower and upper": {"lower": "lowest", "upper": "highest"} | beside,
        "shift": {"shift_mm": sizes.tolist()} | beside,
    }[errors]


class _Goals:
    """Draws the goals of one case."""

    def __init__(self, rng: np.random.Generator, is_cst: bool, is_marked: bool) -> None:
        self.rng, self.is_cst, self.is_marked = rng, is_cst, is_marked
        self.is_convex = rng.random() < 0.5  # else few cases would be convex throughout

    def _goal(self, structure: str, raises: bool, is_bound: bool) -> Goal:
        rng = self.rng
        measure, upper = one_of(rng, _UP if raises else _DOWN + _TWO_SIDED[:3])
        keys: dict[str, Any] = {}
        if "dose" in measure or (measure, upper) in _TWO_SIDED or (measure == "V" and not is_bound):
            # No plan need miss the lowest doses of a target, or the highest elsewhere.
            doses = (45, 57, 60, 60, 62) if structure == "Target" else (0, 10, 20, 35, 50, 75)
            keys["threshold"] = one_of(rng, doses[measure in ("V", "dvh_overdose") :])
        if measure in ("hottest", "coldest"):
            keys["volume"] = one_of(rng, (2, 5, 10, 30))
        elif measure == "D" or measure.startswith("dvh") or (measure == "V" and is_bound):
            keys["volume"] = one_of(rng, (50, 80, 90, 95) if raises else (5, 10, 30, 50))
        if measure.startswith("eud"):
            lows = (-10, -4, 0.5) if structure == "Target" else ()
            keys["exponent"] = one_of(rng, (*lows, 1, 2, 3.5, 8))
        marks = [m for m in _MARKS if not (is_bound and m in ("COWC", "STOCH"))]
        mark = one_of(rng, marks[:-1] if self.is_cst else marks) if self.is_marked else "none"
        tails = is_bound and measure in ("D", "V") and not self.is_cst and rng.random() < 0.3
        limit = 0.0 if is_bound else None
        return Goal(structure, measure, upper, **keys, mark=mark, limit=limit, tail_means=tails)

    def _allows(self, goal: Goal) -> bool:
        is_bound = goal.limit is not None
        if self.is_cst:
            classes = writing.OBJECTIVE_CLASSES | (writing.CONSTRAINT_CLASSES if is_bound else {})
            if goal.measure not in classes:
                return False
        elif is_bound and goal.measure == "squared_mean_distance":
            return False
        if goal.mark in VOXELWISE and goal.is_hinged:  # refused, with the advice to use OWC
            return False
        if goal.structure == "Body" and goal.exponent:  # too slow as cones
            return False
        if self.is_convex:
            return goal.is_convex and (goal.mark not in VOXELWISE or goal.sides == {goal.extreme})
        return goal.is_convex or is_bound or goal.measure != "eud"

    def goal(self, is_bound: bool, raises: bool) -> Goal:
        """A goal that raises the target's dose, or else one that holds some dose down."""
        while True:
            structure = "Target" if raises else one_of(self.rng, (*_STRUCTURES, "Organ"))
            if self._allows(goal := self._goal(structure, raises, is_bound)):
                return goal

    def axes(self, has_floor: bool) -> list[list[Goal]]:
        """One to three objectives. If no bound asks for dose, the first does."""
        rng, axes = self.rng, []
        is_weighed = self.is_cst or rng.random() < 0.6
        for number in range(one_of(rng, (1, 2, 2, 2, 3))):
            raises = number == 0 and (not has_floor or rng.random() < 0.7)
            count = one_of(rng, (1, 1, 2, 3)) if is_weighed else 1
            goals = [self.goal(False, raises and k != 1) for k in range(count)]
            penalties = np.round(10 ** rng.uniform(-1, 3, count), 1) if is_weighed else [1]
            axes.append(
                [replace(g, penalty=float(p)) for g, p in zip(goals, penalties, strict=True)]
            )
        return axes

    def table(self, raises: bool) -> list[Goal]:
        """A bound with no limit yet, or both sides of a figure, the lower first."""
        rng, bound = self.rng, self.goal(True, raises)
        if not self.is_cst and (kind := rng.random()) < 0.3:
            given = {"nominal": True} if kind < 0.12 else {"delta": round(rng.uniform(0.1, 1.5), 1)}
            bound = replace(bound, **given)
        if bound.structure == "Target" and bound.measure in _OPPOSITES and rng.random() < 0.5:
            other = replace(bound, measure=_OPPOSITES[bound.measure], upper=not bound.upper)
            if self._allows(other):
                return sorted([bound, other], key=lambda own: own.upper)
        return [bound]


def _limited(
    rng: np.random.Generator, tables: list[list[Goal]], model: Model, reference: np.ndarray
) -> list[list[Goal]]:
    """The bounds, around the reference plan at some level: loose, tight, or far beyond it."""
    level = one_of(rng, (0.0, 0.4, 1.0, 1.0))
    least, most = one_of(rng, [(0.3, 5)] * 6 + [(0.002, 0.1)] * 3 + [(-25, -3)])

    def limited(bound: Goal) -> Goal:
        missed = Task(model, ()).miss(replace(bound, mark="none"), reference, level)
        limit = bound.sign * (missed + rng.uniform(least, most))
        return replace(bound, limit=max(round(float(limit), 3), 0.01))

    return [list(map(limited, table)) for table in tables]


def _in_cst(
    case: Case, goals: list[Goal], tables: list[list[Goal]]
) -> tuple[Case, list[list[Goal]]]:
    """The case with these goals in cst, and each structure's objectives as matRad counts them."""
    structures, counted = [], []
    for structure in case.structures:
        own = [goal for goal in goals if goal.structure == structure.name]
        bounds = [table for table in tables if table[0].structure == structure.name]
        stored = [writing.stored_objective(goal) for goal in own]
        stored += [writing.stored_constraint(table, case.fractions) for table in bounds]
        structures.append(replace(structure, goals=tuple(stored)))
        later = [replace(g, mark="EXPECTED") if g.mark == "PROB" else g for g in own[1:]]
        counted += [own[:1] + later] if own else []
    return replace(case, structures=tuple(structures)), counted


def draw(seed: int) -> Draw:
    """The case of a seed. ``print(draw(seed).protocol.to_toml())`` shows its protocol."""
    rng = np.random.default_rng(seed)
    errors, is_cst, is_marked = ERRORS[seed % len(ERRORS)], rng.random() < 0.35, rng.random() < 0.4
    modality = "photons" if errors == "shift" or rng.random() < 0.55 else "protons"
    case = phantom(rng, modality, errors in ("each", "hull") or (is_marked and rng.random() < 0.7))
    uncertainty, goals = _uncertainty(rng, errors), _Goals(rng, is_cst, is_marked)
    tables = [goals.table(k in (0, 3)) for k in range(one_of(rng, (0, 1, 2, 2, 3, 3, 4)))]
    axes = goals.axes(has_floor=bool(tables))
    objectives = [goal for axis in axes for goal in axis]
    can_grow = any(not goal.meant.upper for goal in objectives)
    has_max_weight = rng.random() < (0.4 if can_grow else 0.1)
    if can_grow and not has_max_weight:
        tables.append([Goal("Target", "max", True, limit=0.0)])
    tables.sort(key=lambda table: _STRUCTURES.index(table[0].structure))

    by_priority = is_cst or rng.random() < 0.3
    named = frozenset(goal.structure for own in (*axes, *tables) for goal in own)
    model = Model(case, uncertainty, takers := named if by_priority else frozenset())
    reference = reference_plan(rng, *(model.nominal[model.voxels(n)] for n in _STRUCTURES[:2]))
    tables = _limited(rng, tables, model, reference)
    max_weight = float(reference.max() * rng.uniform(1.1, 3)) if has_max_weight else math.inf

    data: dict[str, Any] = {"uncertainty": uncertainty}
    if has_max_weight:
        data["beamlets"] = {"max_weight": max_weight}
    if case.ct_grid is case.dose_grid and rng.random() < 0.3:
        data["grid"] = "dose"
    if is_cst:
        case, axes = _in_cst(case, objectives, tables)
        data["goals"] = "matrad"
    else:
        data["overlap"] = "priority" if by_priority else "shared"
        data["objectives"] = [
            writing.objective_table(a, f"Axis {k}") for k, a in enumerate(axes, 1)
        ]
        data["constraints"] = [writing.constraint_table(table) for table in tables]
    if modality == "photons":
        delivery = {"segments": len(case.beams) * one_of(rng, (2, 3, 4))}
    else:
        delivery = {"min_weight": float(reference.mean() * rng.uniform(0.05, 0.5))}
    as_marked = rng.random() < (0.6 if is_marked else 0.15)
    return Draw(
        seed=seed,
        case=case,
        protocol=Protocol(**data),
        errors=errors,
        uncertainty=uncertainty,
        takers=takers,
        axes=tuple(map(tuple, axes)),
        bounds=tuple(bound for table in tables for bound in table),
        max_weight=max_weight,
        reference=reference,
        robustness=None if as_marked else one_of(rng, (0.0, 0.3, 0.3, 0.7, 1.0)),
        tolerance=one_of(rng, (0.2, 0.25, 0.3)),
        delivery=delivery,
    )
