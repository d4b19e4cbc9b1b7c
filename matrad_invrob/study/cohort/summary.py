"""A cohort's summary.csv. No trouble with it ends the run."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path

from matrad_invrob.errors import InputError, warn
from matrad_invrob.goals.quantities import headed
from matrad_invrob.spreadsheet import Cell, write_csv
from matrad_invrob.study.cohort.case import CaseResult
from matrad_invrob.study.files.replacing import check_replaceable

SUMMARY = "summary.csv"
_HEADS = {
    "front": ["plans", "largest r", "meaning of r", "gap"],
    "plan": ["criteria met", "criteria", "r", "meaning of r"],
}


class Summary:
    """A table with a row for each case, which is rewritten as each one ends."""

    def __init__(self, path: Path, force: bool, kind: str) -> None:
        self._path, self._force, self._kind, self._has_failed = path, force, kind, False

    def write(self, results: Sequence[CaseResult]) -> None:
        """Bring the file up to date, or say why it is not. A spreadsheet may have it locked."""
        try:
            if not self._force:
                check_replaceable(self._path, "table")
            write_csv(self._path, _rows(results, self._kind))
        except InputError as error:
            if not self._has_failed:
                safe = f"the {self._kind}s are not affected"
                warn(f"The summary is not up to date, but {safe}. {error}")
            self._has_failed = True
        else:
            if self._has_failed:
                warn(f"{self._path} is up to date again.")
            self._has_failed = False


def _rows(results: Sequence[CaseResult], kind: str) -> list[Sequence[Cell]]:
    heads = ["name", "status", *_HEADS[kind]]
    each = [dict(_figures(case)) for case in results]
    heads = list(dict.fromkeys([*heads, *(head for own in each for head in own)]))
    rows: list[Sequence[Cell]] = [[*heads, "seconds", "workspace", kind, "message", "notes"]]
    for case, own in zip(results, each, strict=True):
        row = [*map(own.get, heads), case.seconds and round(case.seconds, 2), str(case.workspace)]
        row += [file.name if (file := case.front or case.plan) else None]
        row += [" ".join(text.split()) for text in (case.message, " ".join(case.notes))]
        rows.append(row)
    return rows


def _figures(case: CaseResult) -> Iterator[tuple[str, Cell]]:
    yield from [("name", case.name), ("status", case.status), ("meaning of r", case.robustness)]
    if case.front:
        yield from [("plans", case.plans), ("largest r", case.largest_r), ("gap", case.gap)]
    for name, values in case.objectives.items():
        for level, value in zip(("r = 0", "the largest r"), values, strict=True):
            yield headed(f"{name} at {level}", [case._units.get(name, "Gy")]), value
    if card := case.scorecard:
        yield from [("criteria met", card.met), ("criteria", card.count), ("r", case.largest_r)]
    # In the order of their ranks, which is the same whatever a patient lacks.
    for score in sorted(case._scores, key=lambda own: (own.kind != "criterion", own.rank or 0)):
        if score.kind != "part":
            unit = f" ({score.unit})" if score.unit and not score.verdict else ""
            yield score.name + unit, None if math.isnan(score.value) else score.value
        if score.kind == "criterion":
            yield f"{score.name}: verdict", score.verdict
