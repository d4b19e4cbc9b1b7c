"""A comparison as tables: the scorecards side by side, and how far the doses are apart."""

import math
from collections.abc import Iterator

import numpy as np

from matrad_invrob.arrays import Vector
from matrad_invrob.goals.dvh import cumulative_dvh, dose_levels
from matrad_invrob.planning.scorecard import Score
from matrad_invrob.planning.shown import shown_names, shown_voxels
from matrad_invrob.spreadsheet import Cell
from matrad_invrob.study.comparison.compute import Comparison
from matrad_invrob.views.scorecard import NONE, Table, cell, fixed, judged

_KINDS = {"criterion": "Criterion", "target": "Target", "organ": "Organ"}
_KINDS["implied limit"] = "Implied limit"


def _lines(found: Comparison) -> Iterator[tuple[Score, ...]]:
    """Each figure, in all the scorecards."""
    return zip(*(card.scores() for card in found.scorecards), strict=True)


def _text(score: Score) -> str:
    if score.verdict in ("met", "missed"):
        return judged(score.value, score.unit, score.verdict == "met")
    unit = "" if math.isnan(score.value) else score.unit
    return score.verdict or f"{fixed(score.value)} {unit}".strip()


def side_by_side(found: Comparison) -> Iterator[Table]:
    """A summary, and a table for each part of the scorecard."""
    cards, names = found.scorecards, list(found.names)
    rows = [["Criteria met", *(f"{own.met} of {own.count}" for own in cards)]] * bool(
        cards[0].count
    )
    if any(level is not None for level in found.r):
        rows.append(["Its own r", *(NONE if r is None else fixed(r, 3) for r in found.r)])
    if set(found.factors) != {1.0}:
        rows.append(["Normalised by", *(fixed(factor, 4) for factor in found.factors)])
    rows.append(["Highest dose", *(f"{fixed(dose.max())} Gy" for dose in found.doses)])
    yield Table(["", *names], rows)
    lines = list(_lines(found))
    for kind, head in _KINDS.items():
        own = [line for line in lines if line[0].kind == kind]
        ranked = int(any(line[0].rank for line in own))
        rows = [[s[0].name, *[str(s[0].rank or "hard")] * ranked, *map(_text, s)] for s in own]
        if rows:
            yield Table([head, *["Rank"] * ranked, *names], rows)


def differences(found: Comparison) -> Iterator[Table]:
    """Each later dose less the first, by structure."""
    first, goals = found.doses[0].ravel("F"), found._goals
    voxels = {name: shown_voxels(goals, name) for name in shown_names(goals)}
    for name, dose in zip(found.names[1:], found.doses[1:], strict=True):
        apart = dose.ravel("F") - first
        each = {key: apart[own] for key, own in voxels.items()} | {"All voxels": apart}
        rows = [[key, *map(fixed, (own.mean(), own.min(), own.max()))] for key, own in each.items()]
        yield Table([f"{name} less {found.names[0]} (Gy)", "Mean", "Least", "Most"], rows)


def warnings_by_name(found: Comparison) -> list[str]:
    """Those of all scorecards, each after its dose's name."""
    pairs = zip(found.names, found.scorecards, strict=True)
    return [f"{name}: {words}" for name, card in pairs for words in card.warnings]


def dvhs(found: Comparison) -> tuple[Vector, dict[str, list[Vector]]]:
    """Dose levels in Gy and, by structure, each dose's per cent."""
    goals, doses = found._goals, [dose.ravel("F") for dose in found.doses]
    voxels = {name: shown_voxels(goals, name) for name in shown_names(goals)}
    tops = (dose[own].max() for dose in doses for own in voxels.values())
    levels = dose_levels(max(tops, default=0.0) or 1.0)
    return levels, {
        name: [cumulative_dvh(dose[own], levels) for dose in doses] for name, own in voxels.items()
    }


def score_rows(found: Comparison) -> list[list[Cell]]:
    """For a spreadsheet: a row for each figure, with each dose's value and verdict."""
    heads = [f"{name} {part}" for name in found.names for part in ("value", "verdict")]
    rows: list[list[Cell]] = [["kind", "name", "unit", "rank", *heads]]
    for line in _lines(found):
        figures = (cell(part) for own in line for part in (own.value, own.verdict))
        rows.append([line[0].kind, line[0].name, line[0].unit, line[0].rank, *figures])
    return rows


def dvh_rows(found: Comparison) -> list[list[Cell]]:
    """For a spreadsheet: a row for each dose level."""
    levels, curves = dvhs(found)
    heads = [f"{structure} in {name} (%)" for structure in curves for name in found.names]
    columns = [levels, *(curve for own in curves.values() for curve in own)]
    return [["dose (Gy)", *heads], *np.transpose(columns).tolist()]
