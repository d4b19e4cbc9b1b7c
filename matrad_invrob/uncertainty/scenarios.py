"""The error scenarios that matRad has computed in dij."""

from collections.abc import Iterator, Sequence
from functools import cached_property, reduce
from typing import ClassVar

import numpy as np

from matrad_invrob.arrays import Vector
from matrad_invrob.errors import InputError, warn
from matrad_invrob.goals.goal import Goal
from matrad_invrob.patient.case import Case, ErrorSizes, Scenario
from matrad_invrob.patient.pairing import Paired, pairing
from matrad_invrob.patient.resampled import Resampled
from matrad_invrob.program.operators import Operator
from matrad_invrob.uncertainty import base
from matrad_invrob.uncertainty.base import ByPhase, Contour, ErrorModel, Extremes, Reach, Settings

_PRUNED = 0.05  # of a structure: at a field's edge, some voxels lose their dose in all scenarios


class EachScenario(ErrorModel):
    """``scenarios = "each"``: any one of them may happen."""

    keys: ClassVar[Settings] = {"scenarios": str}
    word: ClassVar[str] = "each"
    reads_scenarios = is_geometric = True
    _between = ", one at a time"

    @classmethod
    def is_asked(cls, settings: Settings) -> bool:
        return settings["scenarios"] == cls.word

    def _number(self, scenario: Scenario | None) -> int:
        """Its CT phase, from 1. None is the nominal scenario."""
        return 1 + (
            self.case.nominal_phase if not scenario or scenario.phase is None else scenario.phase
        )

    @cached_property
    def scenarios(self) -> list[Scenario]:
        """Those of dij, less any on CT phases that are not asked for."""
        asked, known = self.settings["phases"], {*map(self._number, (None, *self.case.scenarios))}
        if lacking := set(asked) - known:
            raise InputError(
                f"{self.source}, uncertainty: dij has no CT phase {min(lacking)}. It has "
                f"{', '.join(map(str, sorted(known)))}."
            )
        return [own for own in self.case.scenarios if self._number(own) in (asked or known)]

    @cached_property
    def phases(self) -> list[int]:
        numbers = [*map(self._number, (None, *self.scenarios))]
        # matRad's slots have each phase with no error first.
        return [numbers.index(own) for own in sorted(set(self.settings["phases"] or numbers))]

    def errors(self) -> list[Operator]:
        if not self.case.scenarios:
            raise InputError(
                f"{self.source} asks for scenarios, but dij has only the nominal one. Compute "
                "it with a scenario model, such as pln.multScen = 'wcScen'."
            )
        return [self.operator(self.factors_in(scenario)) for scenario in self.scenarios]

    def error_names(self, sign: int) -> list[str]:
        if len(self.extremes[sign]) != len(self.scenarios) + 1:
            return [f"each entry at its {'highest' if sign > 0 else 'lowest'}"]
        return [base.NO_ERROR, *(scenario.name for scenario in self.scenarios)]

    def _of_some(self, numbers: tuple[int, ...]) -> tuple[Extremes, tuple[int | None, ...]]:
        """The extremes of some scenarios, and which of the model's own each stands for."""
        return dict.fromkeys((1, -1), tuple(self.extremes[1][k] for k in numbers)), numbers

    def moved_contours(self, relative: float, voxels: ByPhase) -> list[Contour]:
        if len(voxels) == 1:
            return super().moved_contours(relative, voxels)
        phases = [None, *(s.phase if s.phase in voxels else None for s in self.scenarios)]
        contours = []
        for phase, own in ((phase, own) for phase, own in voxels.items() if len(own)):
            nominal = self.nominal
            numbers = tuple(k for k, p in enumerate(phases) if p == phase)
            extremes, stands_for = self._of_some(numbers)
            if phase is not None:  # with its nominal rows, a goal cannot get better as r grows
                shares = pairing(own, voxels[None], self.grid)
                paired = Paired(shares, self.resampler if self.on_ct else None)
                nominal = Resampled(self.dose, paired, self.grid.size)
                stands_for = (None, *stands_for)
                extremes = {sign: [nominal, *extremes[sign]] for sign in (1, -1)}
            contours.append(Contour(own, nominal, extremes, relative, stands_for, phase))
        return contours

    def reaches(self, with_shifts: bool) -> Iterator[Reach]:
        yield from super().reaches(with_shifts)
        for scenario in self.scenarios:
            yield Reach(f" in {scenario.name}", scenario.phase, self.reached(scenario.dose))

    @cached_property
    def probabilities(self) -> Vector:
        stated = self.case.probabilities
        if stated is None or len(self.extremes[1]) == 1:
            return super().probabilities
        return stated[[True, *(own in self.scenarios for own in self.case.scenarios)]]

    def words(self, level: float) -> list[str]:
        sizes, parts = self.case.error_sizes or ErrorSizes(), []
        errors = np.reshape([own.error for own in self.scenarios if own.error], (-1, 5))
        if sizes.shift_mm:
            shift = (
                f"a setup error of up to {level * sizes.shift_mm:.3g} mm in a scenario's direction"
            )
            is_along_axes = np.count_nonzero(errors[:, :3], axis=1).max(initial=0) == 1
            parts.append(
                base.along_one_axis(level, sizes.shift_axes_mm) if is_along_axes else shift
            )
        if depth := base.range_error(level, sizes.range_percent, sizes.range_mm):
            parts.append(f"a {depth} range error")
        if sizes.ct_phases > 1 and (count := len({None, *(s.phase for s in self.scenarios)})) > 1:
            parts.append(f"{100 * level:.3g} % of the motion over {count} CT phases")
        are_combined = np.any(errors[:, :3].any(axis=1) & errors[:, 3:].any(axis=1))
        joined = (" and " if are_combined else " or ").join(parts)
        return [joined or f"{100 * level:.3g} % of the way to each error scenario"] * bool(
            self.scenarios
        )

    def rests_on(self, has_uncertain_objectives: bool) -> str:
        return (
            f"r rests on the {len(self.scenarios) + 1} scenarios in dij{self._between}, and "
            "says nothing of other errors, such as those between, which setup_mm (--setup) covers."
        )

    def axis(self) -> dict[str, float]:
        sizes = self.case.error_sizes or ErrorSizes()
        ranges = {"Range error (%)": sizes.range_percent, "Range error (mm)": sizes.range_mm}
        return {"Setup error (mm)": sizes.shift_mm} | ranges

    def note(self, goals: Sequence[Goal], structures: base.Structures) -> None:
        note_pruned(self.case, goals, structures)


class ScenarioHull(EachScenario):
    """``scenarios = "hull"``: each entry may be anywhere between its extremes over them."""

    word, _between = "hull", ", with each entry anywhere between their extremes"

    def find_extremes(self) -> Extremes:
        self._hulls: dict[tuple[int, ...], Extremes] = {}
        return self._of_some(tuple(range(len(self.errors()) + 1)))[0]

    @cached_property
    def phases(self) -> list[int]:
        return [0]

    def _of_some(self, numbers: tuple[int, ...]) -> tuple[Extremes, tuple[int | None, ...]]:
        if numbers not in self._hulls:
            every: list[Case | Scenario] = [self.case, *self.scenarios]
            each = list(zip(*(self.factors_in(every[number]) for number in numbers), strict=True))
            high = [reduce(lambda a, b: a.maximum(b), own) for own in each]
            low = [reduce(lambda a, b: a.minimum(b), own) for own in each]
            self._hulls[numbers] = {1: [self.operator(high)], -1: [self.operator(low)]}
        return self._hulls[numbers], (0,)


def note_pruned(case: Case, goals: Sequence[Goal], structures: base.Structures) -> None:
    """matRad can leave whole structures out of its error scenarios, to save memory."""
    nominal = np.diff(case.dose.indptr) > 0
    reached = [np.diff(s.dose.indptr) > 0 for s in case.scenarios if s.phase is None]
    lost, counts = nominal & ~np.any(reached, axis=0), {}
    for goal in goals if reached and lost.any() else ():
        voxels = structures.own(goal, "dose")
        count = int(lost[voxels].sum())
        if goal.guards(1) and count > _PRUNED * nominal[voxels].sum():
            counts[goal.structure] = count, len(voxels)
    if listing := base.voxel_counts(counts):
        warn(
            "These have a nominal dose, but none in any error scenario: "
            f"{listing}. If matRad pruned them, r does not cover their goals. "
            "Compute dij with pln.propDoseCalc.selectVoxelsInScenarios = 'all'."
        )
