"""What a dose on the CT grid makes of a protocol's goals."""

from collections.abc import Collection, Sequence
from dataclasses import fields, replace

import numpy as np

from matrad_invrob.arrays import Indices, Vector
from matrad_invrob.errors import InputError, warn
from matrad_invrob.goals.goal import Bound, Goal
from matrad_invrob.matrad.goals.exact import exact_protocol
from matrad_invrob.matrad.session.patient import Patient
from matrad_invrob.monitor import quietly
from matrad_invrob.planning.resolved import ResolvedGoals
from matrad_invrob.planning.statuses import missed_by, true_figure
from matrad_invrob.protocol.model import Protocol, Uncertainty
from matrad_invrob.study.evaluation.errors import Error
from matrad_invrob.study.evaluation.quantities import OtherQuantities
from matrad_invrob.study.meaning import has_own_goals
from matrad_invrob.study.plans.wishes import wishes_of
from matrad_invrob.uncertainty.base import Reach


class Judge:
    """The goals of a protocol, or else of ``cst``, and typed ones, on each CT phase's contours."""

    def __init__(
        self,
        patient: Patient,
        protocol: Protocol,
        typed: Sequence[str],
        given_up: Collection[str] = (),
    ) -> None:
        """Criteria with the labels of ``given_up`` have their figures shown, and no verdict."""
        self._patient, self.given_up = patient, tuple(given_up)
        self._reach = np.ones(patient.grid.size)
        if protocol.grid == "dose":
            warn(
                'The protocol has grid = "dose", but goals are judged here on the CT grid, as in '
                "matRad's DVH. There a plan may miss them with no error at all."
            )
        anatomy, given = patient.anatomy(), protocol.uncertainty
        protocol = protocol._changed(grid="ct")
        in_cst = protocol.goals or any(own.goals for own in anatomy.structures)
        if in_cst and not has_own_goals(protocol):
            protocol = exact_protocol(patient, protocol)
        names = (structure.name for structure in anatomy.structures)
        protocol = protocol._changed(uncertainty=given).resolved(names)
        self.uncertainty = protocol.uncertainty
        self._protocol = protocol._changed(uncertainty=Uncertainty())
        self._phases: dict[int | None, ResolvedGoals] = {None: self._resolved(None, self._protocol)}
        if typed:
            # Without objectives, whose names would make a bound a wish on them.
            with quietly():
                bare = self._resolved(None, self._protocol._changed(objectives=()))
            constraints = (*self._protocol.constraints, *wishes_of(bare, typed).constraints)
            self._protocol, self._phases = self._protocol._changed(constraints=constraints), {}
        self.protocol = self._protocol._changed(uncertainty=self.uncertainty)
        if protocol.rbe_model:
            raise InputError(
                "matRad recomputes the dose under the model in pln, and not under the protocol's "
                "rbe_model. Set pln.bioModel, and give a protocol without that key."
            )
        self.others: OtherQuantities | None = None  # set where a goal is on another quantity

    def leave_out_unreached(self, nominal: Vector) -> None:
        """If the protocol asks for it, pass over the voxels that get no dose with no error."""
        if self._protocol.unreachable != "error":
            self._reach = nominal
            self._phases = {None: self._resolved(None, self._protocol)}

    def _resolved(self, phase: int | None, protocol: Protocol) -> ResolvedGoals:
        reach = Reach("", None, np.abs(self._reach))
        return ResolvedGoals.resolve(self._patient.anatomy(phase), protocol, lambda _: [reach])

    def _in_phase(self, phase: int | None) -> ResolvedGoals:
        if phase not in self._phases:
            with quietly():
                self._phases[phase] = self._resolved(phase, self._protocol)
        return self._phases[phase]

    def goals(self, phase: int | None = None) -> list[Goal]:
        """The bounds, and then what the objectives are made of, as far as a dose tells them."""
        goals = [self._unbounded(goal) for goal in self._in_phase(phase).goals]
        return [goal for goal in goals if goal.measure.reads_dose and not goal.is_void]

    def _unbounded(self, goal: Goal) -> Goal:
        if not (isinstance(goal, Bound) and goal.rank and goal.label in self.given_up):
            return goal
        own = {field.name: getattr(goal, field.name) for field in fields(Goal)}
        return replace(Goal(**own), label=f"{goal.label} (given up)")

    def structures(self, phase: int | None = None) -> dict[str, Indices]:
        """The whole structures and regions, but for those that are empty in the plan's phase."""
        names = [*(own.name for own in self._patient.structures()), *self._protocol.regions]
        first, resolved = self._in_phase(None), self._in_phase(phase)
        names = [name for name in names if len(first.voxels(name, whole=True))]
        return {name: resolved.voxels(name, whole=True) for name in names}

    def voxels(self, goal: Goal, phase: int | None) -> Indices:
        """Those of one of ``goals(phase)``."""
        return self._in_phase(phase).regions.of(goal)

    def factors(self, structure: str, error: Error) -> list[float]:
        """The least and the most that the protocol's dose error makes of a dose."""
        share = error.level * self.uncertainty.relative_for(structure)
        return sorted({max(1 - share, 0.0), 1 + share})

    def cases(self, goal: Goal, voxels: Indices, dose: Vector, error: Error) -> list[Vector]:
        """A goal's quantity in some voxels, at each of those factors."""
        factors = self.factors(goal.structure, error)
        if goal.quantity is None:
            return [factor * dose[voxels] for factor in factors]
        assert self.others is not None
        return [self.others.values(goal.quantity, voxels, dose, error, by) for by in factors]

    def __call__(self, dose: Vector, error: Error) -> tuple[Vector, Vector]:
        """Each goal's true figure, and by how many Gy it is missed; NaN for an objective."""
        if not np.isfinite(dose).all():
            raise InputError(f"matRad's dose is not finite under {error.name(self.uncertainty)}.")
        found = []
        for goal in self.goals(error.moved.phase):
            cases = self.cases(goal, self.voxels(goal, error.moved.phase), dose, error)
            found.append(judged(goal, cases, error.level))
        figures, misses = np.reshape(found, (-1, 2)).T
        return figures, misses


def judged(goal: Goal, cases: Sequence[Vector], level: float) -> tuple[float, float]:
    """A goal's worst figure and miss over some doses of its voxels, with that much of its delta."""
    figure = (max if is_upper(goal) else min)(true_figure(goal, case) for case in cases)
    if not isinstance(goal, Bound):
        return figure, np.nan
    return figure, max(missed_by(goal, case) for case in cases) + level * goal.delta


def is_upper(goal: Goal) -> bool:
    """Whether the figure, as it is written, is to be low."""
    figure = goal.dose_volume
    if figure is None or figure.letter == "D":
        return goal.upper
    return goal.guards(1) == (figure.letter == "V")
