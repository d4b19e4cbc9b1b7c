"""The error scenarios that matRad has computed in dij."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import ClassVar

import numpy as np

from matrad_invrob.arrays import Vector
from matrad_invrob.errors import InputError, warn
from matrad_invrob.goals.goal import Goal
from matrad_invrob.patient.case import ErrorSizes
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

    @classmethod
    def is_asked(cls, settings: Settings) -> bool:
        return settings["scenarios"] == cls.word

    def errors(self) -> list[Operator]:
        if not self.case.scenarios:
            raise InputError(
                f"{self.source} asks for scenarios, but dij has only the nominal one. Compute "
                "it with a scenario model, such as pln.multScen = 'wcScen'."
            )
        return [self.operator(scenario.dose) for scenario in self.case.scenarios]

    def _of_some(self, numbers: tuple[int, ...]) -> tuple[Extremes, tuple[int | None, ...]]:
        """The extremes of some scenarios, and which of the model's own each stands for."""
        return dict.fromkeys((1, -1), tuple(self.extremes[1][k] for k in numbers)), numbers

    def moved_contours(self, relative: float, voxels: ByPhase) -> list[Contour]:
        if len(voxels) == 1:
            return super().moved_contours(relative, voxels)
        phases = [None, *(s.phase if s.phase in voxels else None for s in self.case.scenarios)]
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
        for scenario in self.case.scenarios:
            yield Reach(f" in {scenario.name}", scenario.phase, self.reached(scenario.dose))

    @cached_property
    def probabilities(self) -> Vector:
        stated = self.case.probabilities
        return super().probabilities if stated is None or len(self.extremes[1]) == 1 else stated

    def words(self, level: float) -> list[str]:
        sizes, parts = self.case.error_sizes or ErrorSizes(), []
        if sizes.shift_mm:
            parts.append(base.setup_error(level, sizes.shift_mm, sizes.shift_axes_mm))
        amounts = [(sizes.range_percent, "%"), (sizes.range_mm, "mm")]
        if sum_ := " + ".join(f"{level * size:.3g} {unit}" for size, unit in amounts if size):
            parts.append(f"a {sum_} range error")
        if sizes.ct_phases > 1:
            parts.append(f"{100 * level:.3g} % of the motion over {sizes.ct_phases} CT phases")
        return parts or [f"{100 * level:.3g} % of the way to each error scenario"]

    def axis(self) -> dict[str, float]:
        sizes = self.case.error_sizes or ErrorSizes()
        ranges = {"Range error (%)": sizes.range_percent, "Range error (mm)": sizes.range_mm}
        return {"Setup error (mm)": sizes.shift_mm} | ranges

    def note(self, goals: Sequence[Goal], structures: base.Structures) -> None:
        """matRad can leave whole structures out of its error scenarios, to save memory."""
        nominal = np.diff(self.case.dose.indptr) > 0
        reached = [np.diff(s.dose.indptr) > 0 for s in self.case.scenarios if s.phase is None]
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


class ScenarioHull(EachScenario):
    """``scenarios = "hull"``: each entry may be anywhere between its extremes over them."""

    word = "hull"

    def find_extremes(self) -> Extremes:
        self._hulls: dict[tuple[int, ...], Extremes] = {}
        return self._of_some(tuple(range(len(self.errors()) + 1)))[0]

    def _of_some(self, numbers: tuple[int, ...]) -> tuple[Extremes, tuple[int | None, ...]]:
        if numbers not in self._hulls:
            matrices = [self.case.dose, *(scenario.dose for scenario in self.case.scenarios)]
            high = low = matrices[numbers[0]]
            for number in numbers[1:]:
                high, low = high.maximum(matrices[number]), low.minimum(matrices[number])
            self._hulls[numbers] = {1: [self.operator(high)], -1: [self.operator(low)]}
        return self._hulls[numbers], (0,)
