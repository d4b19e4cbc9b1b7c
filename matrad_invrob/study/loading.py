"""Opening front and plan files, each with the case that it belongs to."""

import math
import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from matrad_invrob.delivery.deliver import Delivery
from matrad_invrob.delivery.machine import parse_machine
from matrad_invrob.delivery.segments import fluence
from matrad_invrob.delivery.spots import Spots
from matrad_invrob.errors import InputError
from matrad_invrob.files import PathLike
from matrad_invrob.matrad.workspace import load_case
from matrad_invrob.monitor import noted, quietly
from matrad_invrob.pareto.search.methods import Options
from matrad_invrob.patient.case import Case, EarlierDose
from matrad_invrob.planning.advice.caveats import note_caveats
from matrad_invrob.planning.preferences import optimum_preference, preference_of
from matrad_invrob.planning.problem import Problem
from matrad_invrob.study.files import legacy
from matrad_invrob.study.files.storage import StoredFile, recorded_files
from matrad_invrob.study.fronts.front import Front
from matrad_invrob.study.plans.optimum import checked_optimum
from matrad_invrob.study.plans.plan import Plan, checked_deliverable, checked_plan, fluence_name

Source: TypeAlias = Case | PathLike | Sequence[PathLike] | None


def load_front(path: PathLike, workspace: Source = None) -> Front:
    """Open a front file. ``workspace`` is its case, or the file or files that it has moved to."""
    stored = _opened(path, "front")
    return front_from(stored, _problem(stored, workspace))


def load_plan(path: PathLike, workspace: Source = None) -> Plan:
    """Open a plan file, and check the plan again. ``workspace`` is as in ``load_front``."""
    stored = _opened(path, "plan")
    problem = _problem(stored, workspace)
    if fluence_name("w") not in stored:
        return replace(_plan_from(stored, problem, str), _steps=stored.steps)
    return replace(_deliverable_from(stored, problem), _steps=stored.steps)


def _deliverable_from(stored: StoredFile, problem: Problem) -> Plan:
    source, path = _plan_from(stored, problem, fluence_name), stored.path
    source = replace(source, _steps=stored.steps[:-1] or stored.steps)
    w, level = stored.vector("w", len(source.w)), _level(stored, "r")
    machine = parse_machine(stored.text("machine"), str(path)) if "machine" in stored else None
    if "leastSpotWeight" in stored:
        least = stored.vector("leastSpotWeight", len(w))
        if np.any((w != 0) & (w < least)):
            raise stored.damaged("w")
        spots = Spots.of(w, problem.case.beams, least)
        return checked_deliverable(source, Delivery(w, level, spots, machine))
    segments, beams = stored.segments(), problem.case.beams
    if not beams:
        raise InputError(f"{path}: its segments need the beams, but {problem.case.why_no_beams}.")
    if not np.allclose(fluence(segments, beams), w, rtol=1e-9, atol=1e-9 * w.max()):
        raise InputError(f"{path}: its segments do not give its weights with this workspace's stf.")
    return checked_deliverable(source, Delivery(w, level, segments, machine))


def _level(stored: StoredFile, name: str) -> float:
    if not 0 <= (level := stored.number(name)) <= 1:
        raise stored.damaged(name)
    return level


def _plan_from(stored: StoredFile, problem: Problem, named: Callable[[str], str]) -> Plan:
    program, level = problem.program, _level(stored, named("r"))
    w = stored.vector(named("w"), program.size)
    if outdated := legacy.outdated_by(stored, problem):
        level = legacy.rejudged_level(stored, problem, w, level)
    if named("value") in stored:
        bound = float(stored.vector(named("lowerBound"), 1, finite=False)[0])
        is_proved = not (outdated or math.isnan(bound))
        preference = optimum_preference(problem, bool(stored.number(named("allGoalsCount"))))
        with quietly():
            marked = replace(problem, marked_at=level)
            return checked_optimum(marked, preference, w, level, bound if is_proved else None)
    scales, count = stored.vector(named("scales"), len(program.objectives)), len(problem.axes)
    limits = problem.signs * stored.vector(named("objectives"), count) if count else None
    relaxed = stored.number(named("rRelaxed")) if named("rRelaxed") in stored else None
    return checked_plan(problem, preference_of(problem, scales), w, level, limits, relaxed)


def front_from(stored: StoredFile, problem: Problem) -> Front:
    """The front in a file that is known to belong to this problem."""
    method, tolerance = stored.text("method"), stored.number("tolerance")
    options = Options(method, tolerance, linear_cut=bool(stored.number("linearCut")))
    convex = stored.convex(problem)
    archive = stored.archive(problem.case.dose.shape[1], max(1, len(problem.axes)))
    if legacy.outdated_by(stored, problem):
        archive = legacy.rejudged_archive(stored, convex, archive)
    return Front(convex, archive, options, stored.steps)


def _opened(path: PathLike, kind: str) -> StoredFile:
    stored = StoredFile(path)
    if stored.kind == "unrefined front":
        raise InputError(
            f"{path}: is an unrefined clustered front, whose plans miss the bounds on true voxels. "
            "Compute the front without --unrefined."
        )
    if stored.kind != kind:
        raise InputError(f"{path}: is a {stored.kind} file, and a {kind} file is needed.")
    return stored


def _problem(stored: StoredFile, workspace: Source) -> Problem:
    protocol = legacy.stored_protocol(stored)
    if isinstance(workspace, Case):
        case = workspace
    elif isinstance(workspace, str | os.PathLike):
        case = load_case(workspace)
    else:
        case = load_case(*(workspace or recorded_files(stored)))
    if protocol.background:
        dose = stored.vector("backgroundDose", case.ct_grid.size)
        case = replace(case, _background=EarlierDose(dose, protocol.background.fractions))
    if (modelled := legacy.as_modelled(stored, case, protocol)) is None:
        name = ", ".join(map(str, case.paths)) or "this case"
        raise InputError(
            f"{name}: is not the workspace that {stored.path} was computed for (the checksum "
            "differs). Point to the original with --workspace, or compute the front again."
        )
    with quietly():
        problem = legacy.as_meant(stored, Problem.of(modelled, protocol))
        is_matrads = "isMatRadObjective" in stored and bool(stored.number("isMatRadObjective"))
        problem = replace(problem, case=case, is_matrads=is_matrads)
    with noted() as notes:
        note_caveats(problem, problem.model)
    return stored.settled(
        replace(problem, notes=tuple(dict.fromkeys([*stored.lines("notes"), *notes])))
    )
