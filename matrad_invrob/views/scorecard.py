"""A scorecard as tables of text, which the terminal, the report and the navigator all show."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

from matrad_invrob.arrays import Vector
from matrad_invrob.goals.dvh import indicators
from matrad_invrob.goals.quantities import headed
from matrad_invrob.planning.problem import Problem
from matrad_invrob.planning.scorecard import INDICES, SHEET_SUM, Score, Scorecard, shortfall
from matrad_invrob.planning.shown import shown_names
from matrad_invrob.planning.statuses import GoalStatus
from matrad_invrob.planning.worst_case import worst_error
from matrad_invrob.program.products import Products
from matrad_invrob.spreadsheet import Cell
from matrad_invrob.study.fronts.front import Front

MISSED = "MISSED"
NONE = "-"


class Table(NamedTuple):
    """The first column has names, and the others figures."""

    heads: list[str]
    rows: list[list[str]]


def fixed(value: float, digits: int = 2) -> str:
    """A figure. Adding 0 keeps -1e-9 from being shown as -0.00."""
    return NONE if math.isnan(value) else f"{round(value, digits) + 0:.{digits}f}"


def judged(value: float, unit: str, is_met: bool) -> str:
    """Such as "44.12 Gy met"."""
    return f"{fixed(value)} {unit} {'met' if is_met else MISSED}"


def judged_briefly(goal: GoalStatus, which: int) -> str:
    """A goal's nominal figure (0) or its worst (1), with a mark. Gy go without saying."""
    value, unit = goal.figures[which], goal.unit
    figure = fixed(value) if unit == "Gy" else f"{fixed(value, 1)} {unit}"
    return f"{figure} {'✓' if goal.met[which] else '✗'}"


def criteria_table(
    goals: Sequence[GoalStatus], idle: Sequence[Score] = (), has_r: bool = True
) -> Table:
    """Each bound as it is written, met or missed, and its margin."""
    margin = headed("Margin", (goal.dose_unit for goal in goals))
    heads = ["Bound", "Rank", "Nominal", "Worst at r", margin, "Holds up to r"]
    rows = [
        [
            goal.label,
            str(goal.rank or "hard"),
            *(judged(goal.figures[k], goal.unit, goal.met[k]) for k in (0, 1)),
            fixed(goal.margin),
            "none" if goal.holds_up_to is None else fixed(goal.holds_up_to, 3),
            goal.stand_in or "",
        ]
        for goal in goals
    ]
    rows += [[own.name, str(own.rank or "hard"), *[own.verdict] * 2, "", "", ""] for own in idle]
    kept = [k for k in range(6) if k != 1 or any(row[1] != "hard" for row in rows)]
    kept = [k for k in kept if has_r or k not in (3, 5)]
    kept += [6] * any(row[6] for row in rows)
    heads, *rows = ([row[k] for k in kept] for row in [[*heads, "Kept through"], *rows])
    return Table(heads, rows)


def price_table(front: Front) -> Table | None:
    """What robustness costs, from a balanced plan. None if there is no r, or nothing to pay."""
    problem, top = front._problem, front.r.max()
    if not (problem.has_r and problem.axes and top > 0):
        return None
    steps = [share * top for share in (0, 0.25, 0.5, 0.75, 1)]
    rows = [
        [f"{level:.3g}", *map(fixed, column), front.describe(level)]
        for level, column in zip(steps, front.price(steps).T, strict=True)
    ]
    return Table(["r", *(axis.heading for axis in problem.axes), "Meaning"], rows)


def worst_table(problem: Problem, products: Products, level: float) -> Table:
    """The error that is worst for each bound at a level."""
    each = ((own.label, worst_error(problem, own, products, level)) for own in problem.criteria)
    return Table(["Bound", "Worst under"], [[label, own.words] for label, own in each if own])


def others_table(problem: Problem, dose: Vector, shown: Collection[str] | None = None) -> Table:
    """The nominal dose of the structures that have no goal, and are not shown."""
    shown = shown_names(problem) if shown is None else shown
    names = (own.name for own in problem.case.structures if own.name not in shown)
    each = ((name, problem.voxels(name, whole=True)) for name in names)
    keys = "Dmean", "D2", "Dmax"
    figures = {name: indicators(dose[voxels], (2,)) for name, voxels in each if len(voxels)}
    rows = [[name, *(fixed(own[key], 1) for key in keys)] for name, own in figures.items()]
    return Table(["With no goal (Gy)", *keys], rows)


def figure_tables(card: Scorecard) -> Iterator[Table]:
    """The targets, the organs, the implied limits and the parts of the sums."""
    for head, figures in (("Target", card.targets), ("Organ", card.organs)):
        if figures:
            yield _by_structure(head, figures)
    if card.limits:
        rows = [[own.label, judged(own.figures[0], own.unit, own.met[0])] for own in card.limits]
        yield Table(["Implied limit", "Nominal"], rows)
    for name, parts in card.parts.items():
        rows = [[key, fixed(value, 3)] for key, value in parts.items()]
        yield Table([f"{name}: its parts", "Value" if name == SHEET_SUM else "Gy"], rows)


def _by_structure(head: str, table: Mapping[str, Mapping[str, float]]) -> Table:
    keys = list(next(iter(table.values())))
    rows = [
        [name, *(fixed(own[key], 2 if key in INDICES else 1) for key in keys)]
        for name, own in table.items()
    ]
    return Table([f"{head} (Gy)", *keys], rows)


def verdicts(card: Scorecard) -> Iterator[str]:
    """For a sheet: how many criteria are met, and a line on each that is not."""
    if any(own.rank for own in card.scores()):
        yield f"{card.met} of {card.count} criteria met."
    for goal in card.criteria:
        if goal.rank and not goal.met[1]:
            yield f"{goal.label}, rank {goal.rank}: {shortfall(goal)}"
    if card.short_of_r:
        yield f"r = 1 is not reached. {card.short_of_r}"


def scorecard_rows(card: Scorecard) -> list[list[Cell]]:
    """The heads, and a row for each figure and each warning."""
    heads = "kind", "name", "value", "unit", "rank", "verdict", "worst at r", "note"
    notes = (Score("warning", "", math.nan, "", note=words) for words in card.warnings)
    return [[*heads], *([*map(cell, score)] for score in (*card.scores(), *notes))]


def cell(value: Cell) -> Cell:
    """A spreadsheet has no NaN."""
    return None if isinstance(value, float) and math.isnan(value) else value
