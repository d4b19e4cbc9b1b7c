"""What a call means: whose goals count, under which errors, and whether it takes a front.

The command, the matRad plugin and the pyRadPlan problem all ask here.
"""

from dataclasses import replace
from typing import Any

from matrad_invrob.errors import InputError, warn
from matrad_invrob.matrad.goals.exact import exact_protocol, is_whole
from matrad_invrob.matrad.goals.stand_ins import DEFAULT_RELATIVE, protocol_from_cst
from matrad_invrob.monitor import noted
from matrad_invrob.patient.case import Case
from matrad_invrob.planning.problem import Problem
from matrad_invrob.protocol.goals import Objective
from matrad_invrob.protocol.model import Protocol, Uncertainty
from matrad_invrob.study.background import with_background
from matrad_invrob.study.plans.wishes import level_of
from matrad_invrob.uncertainty.aggregation import MODES

_CERTAIN = {"nominal": True, "delta": 0.0}


def has_own_goals(protocol: Protocol | None) -> bool:
    """Whether the goals are the protocol's, and not cst's."""
    if protocol is None or protocol.goals:
        return False
    return bool(protocol.objectives or protocol.constraints or protocol.targets)


def takes_front(protocol: Protocol | None) -> bool:
    """Whether a host picks its one plan from a front. A sheet says which plan it wants."""
    return protocol is not None and has_own_goals(protocol) and not protocol._is_sheet


def with_setup_error(protocol: Protocol | None, key: str, sizes: object) -> Protocol:
    """The protocol with ``shift_mm`` or ``setup_mm`` in place of the errors that it excludes."""
    protocol, kept = protocol or Protocol(), {"relative", "relative_by_structure", "rank"}
    kept |= {"range_percent", "range_mm"} if key == "setup_mm" else set()
    fields: dict[str, Any] = protocol.uncertainty.model_dump(include=kept) | {key: sizes}
    return protocol._changed(uncertainty=Uncertainty(**fields))


def problem_for(case: Case, protocol: Protocol | None) -> Problem:
    """The problem of a front. Without goals, it has those of ``cst``, or their stand-ins."""
    with noted() as notes:
        problem = _front_problem(case, protocol)
    return replace(problem, notes=tuple(notes))


def _front_problem(case: Case, protocol: Protocol | None) -> Problem:
    case, protocol = with_background(case, _checked(case, protocol))
    if protocol.goals:
        problem = Problem.of(case, _with_errors(case, exact_protocol(case, protocol)))
        return replace(problem, is_matrads=is_whole(case, protocol))
    if protocol._is_sheet and has_own_goals(protocol):
        return Problem.of(
            case, _with_errors(case, protocol) if protocol.uncertainty.rank else protocol
        )
    return Problem.of(case, protocol_from_cst(case.structures, protocol, case))


def marked_problem(case: Case, protocol: Protocol | None, robustness: float | None) -> Problem:
    """The problem of one optimum: with goals as they are marked, or all at a level."""
    with noted() as notes:
        problem = _marked_problem(case, protocol, robustness)
    return replace(problem, notes=tuple(notes))


def _marked_problem(case: Case, protocol: Protocol | None, robustness: float | None) -> Problem:
    case, protocol = with_background(case, _checked(case, protocol))
    is_matrads = False
    if not (protocol.objectives or (protocol._is_sheet and has_own_goals(protocol))):
        protocol, is_matrads = exact_protocol(case, protocol), is_whole(case, protocol)
    if robustness is None and protocol.uncertainty.rank:
        robustness = 1.0
    if robustness is None:
        protocol, level = as_marked(case, protocol)
    else:
        protocol, level = _with_errors(case, protocol), level_of(robustness)
    return replace(Problem.of(case, protocol), marked_at=level, is_matrads=is_matrads)


def _checked(case: Case, protocol: Protocol | None) -> Protocol:
    if not isinstance(case, Case) or not isinstance(protocol, Protocol | None):
        raise InputError("expected a Case and a Protocol, as load_case and load_protocol return.")
    return protocol or Protocol()


def _with_errors(case: Case, protocol: Protocol) -> Protocol:
    """The protocol with its own errors, or else dij's scenarios, or else a relative one."""
    rank = protocol.uncertainty.rank
    is_bare = rank and protocol.uncertainty == Uncertainty(rank=rank)
    if "uncertainty" in protocol.model_fields_set and not is_bare:
        return protocol
    if case.scenarios:
        return protocol._changed(uncertainty=_scenarios_of(case).model_copy(update={"rank": rank}))
    warn(f"r = 1 stands for an error of {100 * DEFAULT_RELATIVE:g} % in each entry of dij.")
    return protocol._changed(uncertainty=Uncertainty(relative=DEFAULT_RELATIVE, rank=rank))


def _scenarios_of(case: Case) -> Uncertainty:
    """Those of dij, on the CT phases that pln asks for."""
    every = {case.nominal_phase, *(own.phase for own in case.scenarios if own.phase is not None)}
    some = () if set(case.optimised_phases) == every else case.optimised_phases
    return Uncertainty(scenarios="each", phases=tuple(phase + 1 for phase in some))


def _over_phases(objective: Objective) -> Objective:
    """The objective with its unmarked goals summed over the CT phases."""
    if objective.sum:
        return objective.model_copy(update={"sum": tuple(map(_over_phases, objective.sum))})
    is_marked = MODES[objective.robustness].is_marked
    return objective if is_marked else objective.model_copy(update={"robustness": "PHASES"})


def as_marked(case: Case, protocol: Protocol) -> tuple[Protocol, float]:
    """The protocol and the level under which each goal counts as matRad would count it."""
    if protocol.objectives and set(case.optimised_phases) - {case.nominal_phase}:
        listed = ", ".join(str(phase + 1) for phase in case.optimised_phases)
        warn(f"As pln.propOpt.scen4D asks, unmarked objectives are summed over CT phases {listed}.")
        protocol = protocol._changed(objectives=tuple(map(_over_phases, protocol.objectives)))
    goals = [*protocol.bounds(), *(goal for axis in protocol.aims() for goal in axis.counted)]
    is_marked = any(MODES[goal.mode].is_marked for goal in goals)
    scenarios = _scenarios_of(case)
    if is_marked and not case.scenarios:
        warn("Some goals are marked robust, but dij has one scenario. The plan is nominal.")
    if protocol.uncertainty not in (Uncertainty(), scenarios if is_marked else None):
        warn(
            "The protocol's [uncertainty] counts only if a robustness level is asked for, or if it "
            "has a rank."
        )
    if not (is_marked and case.scenarios):
        return protocol, 0.0
    constraints = [
        own if MODES[own.robustness].is_marked else own.model_copy(update=_CERTAIN)
        for own in protocol.constraints
    ]
    return protocol._changed(uncertainty=scenarios, constraints=constraints), 1.0
