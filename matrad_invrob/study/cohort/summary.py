"""A cohort's summary.csv. No trouble with it ends the run."""

from collections.abc import Sequence
from pathlib import Path

from matrad_invrob.errors import InputError, warn
from matrad_invrob.spreadsheet import Cell, write_csv
from matrad_invrob.study.cohort.case import CaseResult
from matrad_invrob.study.files.replacing import check_replaceable

SUMMARY = "summary.csv"


class Summary:
    """A table with a row for each case, which is rewritten as each one ends."""

    def __init__(self, path: Path, force: bool) -> None:
        self._path, self._force, self._has_failed = path, force, False

    def write(self, results: Sequence[CaseResult]) -> None:
        """Bring the file up to date, or say why it is not. A spreadsheet may have it locked."""
        try:
            if not self._force:
                check_replaceable(self._path, "table")
            write_csv(self._path, _rows(results))
        except InputError as error:
            if not self._has_failed:
                warn(f"The summary is not up to date, but the fronts are not affected. {error}")
            self._has_failed = True
        else:
            if self._has_failed:
                warn(f"{self._path} is up to date again.")
            self._has_failed = False


def _rows(results: Sequence[CaseResult]) -> list[Sequence[Cell]]:
    names = list(dict.fromkeys(name for result in results for name in result.objectives))
    heads = ["name", "status", "plans", "largest r", "meaning of r", "gap"]
    heads += [f"{name} at {level} (Gy)" for name in names for level in ("r = 0", "the largest r")]
    rows: list[Sequence[Cell]] = [[*heads, "seconds", "workspace", "front", "message", "notes"]]
    for case in results:
        row: list[Cell] = [case.name, case.status, case.plans, case.largest_r, case.robustness]
        row += [case.gap, *(v for name in names for v in case.objectives.get(name, (None, None)))]
        row += [case.seconds and round(case.seconds, 2), str(case.workspace)]
        row += [case.front.name if case.front else None]
        row += [" ".join(text.split()) for text in (case.message, " ".join(case.notes))]
        rows.append(row)
    return rows
