"""The planning problem that ``pln.prop_opt = {"problem": "invrob"}`` names."""

from collections.abc import Mapping
from typing import Any

from pyRadPlan.core import ComputeCancelledError
from pyRadPlan.optimization.problems import PlanningProblem

from matrad_invrob.arrays import Vector
from matrad_invrob.errors import InputError, suggestion, warn
from matrad_invrob.monitor import Monitor
from matrad_invrob.protocol.file import load_protocol
from matrad_invrob.protocol.model import Protocol, protocol_from
from matrad_invrob.pyradplan.case import case_from
from matrad_invrob.solvers.backends import BACKENDS
from matrad_invrob.study.compute import compute_front
from matrad_invrob.study.fronts.front import Front
from matrad_invrob.study.meaning import has_own_goals, takes_front, with_setup_error
from matrad_invrob.study.plans.optimum import optimize
from matrad_invrob.study.plans.plan import Plan
from matrad_invrob.study.plans.wishes import level_of

_FOR_BOTH = ("tolerance", "solver", "memory_limit", "time_limit")
_FOR_FRONTS = ("method",)
_OURS = ("problem", "protocol", "setup", "robustness", "bounds", *_FOR_BOTH, *_FOR_FRONTS)
_THEIRS = ("apply_overlap", "convert_dose_objectives", "display", "max_iter")


def fluence_of(plan: Plan) -> Vector:
    """A plan's weights as pyRadPlan means them: for the whole course, and not per fraction."""
    return plan.w * plan._problem.case.fractions


class InvRobProblem(PlanningProblem):
    """A plan picked from a protocol's front or, with no goals there, the objectives' optimum."""

    name = "Certified inverse robustness (matrad-invrob)"
    short_name = "invrob"
    _pln: Any = None

    def assign_properties_from_pln(
        self, pln: Any, warn_when_property_changed: bool = False
    ) -> None:
        settings = {key: value for key, value in pln.prop_opt.items() if value is not None}
        # pyRadPlan only logs an unknown key, and a misspelt level would give a nominal plan.
        for key in settings.keys() - {*_OURS, *_THEIRS}:
            raise InputError(f'pln.prop_opt has no key "{key}". {suggestion(key, _OURS + _THEIRS)}')
        solver = settings.get("solver", "")
        if not isinstance(solver, str) or solver in ("ipopt", "scipy"):
            del settings["solver"]
            warn(f"pln.prop_opt names a solver of pyRadPlan's. Ours are {', '.join(BACKENDS)}.")
        if "max_iter" in settings:
            warn('"max_iter" in pln.prop_opt does not count here: the work ends at "tolerance".')
        self._pln, self._settings = pln, settings
        self.solver = None  # or pyRadPlan looks for one of its own

    def _initialize(self) -> None:
        """In place of pyRadPlan's, which would move the structures to the dose grid."""
        if self._pln is None:
            raise InputError('set pln.prop_opt = {"problem": "invrob"}, and give that pln.')
        self._protocol = _protocol(self._settings.get("protocol"))
        if "setup" in self._settings:
            try:
                self._protocol = with_setup_error(
                    self._protocol, "setup_mm", self._settings["setup"]
                )
            except InputError as error:
                raise InputError(f'"setup" in pln.prop_opt: {error.args[0]}') from None
        if "robustness" in self._settings:
            level_of(self._settings["robustness"])
        self._case = case_from(self._ct, self._cst, self._stf, self._dij, self._pln)

    def _solve(self) -> tuple[Vector, dict[str, Any]]:
        self._is_stopped, self._monitor = False, Monitor(self._tell, self._count)
        try:
            with self._monitor:
                front, plan = self._planned()
        except KeyboardInterrupt:
            if self._is_stopped:
                raise ComputeCancelledError("stopped before there was a checked plan.") from None
            raise
        return fluence_of(plan), {"plan": plan, "front": front, "r": plan.r}

    def _planned(self) -> tuple[Front | None, Plan]:
        protocol = self._protocol or Protocol()
        if takes_front(protocol) or "bounds" in self._settings:
            protocol = protocol if has_own_goals(protocol) else protocol._changed(goals="matrad")
            settings = self._given(*_FOR_BOTH, *_FOR_FRONTS)
            front = compute_front(self._case, protocol, **settings)
            return front, front.pick(**self._given("robustness", "bounds", "solver"))
        for key in self._given(*_FOR_FRONTS):
            warn(f'"{key}" in pln.prop_opt is for fronts, and this plan needs none.')
        is_hard = "setup" in self._settings and not protocol.uncertainty.rank
        settings = {"robustness": 1.0} if is_hard else {}
        return None, optimize(
            self._case, protocol, **settings | self._given("robustness", *_FOR_BOTH)
        )

    def _given(self, *keys: str) -> dict[str, Any]:
        return {key: self._settings[key] for key in keys if key in self._settings}

    def _count(self, plans: int, gap: float) -> None:
        self._tell(f"{plans} plan{'s' * (plans != 1)}, gap {gap:.3g}")

    def _tell(self, words: str) -> None:
        """Report to pyRadPlan's observers. Its stop button acts as one Ctrl-C does."""
        if not self._emit_solver_status(words) and not self._is_stopped:
            self._is_stopped = True
            self._monitor.stop()


def _protocol(given: Any) -> Protocol | None:
    if given is None or isinstance(given, Protocol):
        return given
    if isinstance(given, Mapping):
        return protocol_from(dict(given), "the protocol in pln.prop_opt")
    return load_protocol(given)
