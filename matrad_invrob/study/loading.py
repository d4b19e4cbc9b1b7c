"""Opening front and plan files, each with the case that it belongs to."""

import math
import os
from collections.abc import Sequence
from pathlib import Path, PureWindowsPath
from typing import TypeAlias

from matrad_invrob.errors import InputError, quietly
from matrad_invrob.files import PathLike
from matrad_invrob.matrad.workspace import load_case
from matrad_invrob.pareto.methods import Options
from matrad_invrob.planning.case import Case
from matrad_invrob.planning.kept import kept_count
from matrad_invrob.planning.problem import Problem, checksum
from matrad_invrob.planning.protocol.file import parse_protocol
from matrad_invrob.planning.protocol.model import Protocol
from matrad_invrob.study.front import Front
from matrad_invrob.study.optimum import checked_optimum
from matrad_invrob.study.plan import Plan, checked_plan
from matrad_invrob.study.rejudging import is_outdated, rejudged_archive, rejudged_level
from matrad_invrob.study.storage import StoredFile

Source: TypeAlias = Case | PathLike | Sequence[PathLike] | None


def load_front(path: PathLike, workspace: Source = None) -> Front:
    """Open a front file. ``workspace`` is its case, or the file or files that it has moved to."""
    stored = _opened(path, "front")
    return front_from(stored, _problem(stored, workspace))


def load_plan(path: PathLike, workspace: Source = None) -> Plan:
    """Open a plan file, and check the plan again. ``workspace`` is as in ``load_front``."""
    stored = _opened(path, "plan")
    problem = _problem(stored, workspace)
    program, level = problem.program, stored.number("r")
    if not 0 <= level <= 1:
        raise stored.damaged("r")
    if outdated := is_outdated(stored, problem):
        level = rejudged_level(stored, problem, stored.vector("w", program.size), level)
    if "value" in stored:
        bound = math.nan if outdated else float(stored.vector("lowerBound", 1, finite=False)[0])
        w, all_count = stored.vector("w", program.size), bool(stored.number("allGoalsCount"))
        with quietly():
            return checked_optimum(
                problem, w, level, all_count, None if math.isnan(bound) else bound
            )
    scales = stored.vector("scales", len(program.objectives))
    limits = (
        problem.signs * stored.vector("objectives", len(problem.aims)) if problem.aims else None
    )
    relaxed = stored.number("rRelaxed") if "rRelaxed" in stored else None
    return checked_plan(problem, stored.vector("w", program.size), level, scales, limits, relaxed)


def front_from(stored: StoredFile, problem: Problem) -> Front:
    """The front in a file that is known to belong to this problem."""
    options = Options(
        stored.text("method"),
        stored.number("tolerance"),
        linear_cut=bool(stored.number("linearCut")),
    )
    archive = stored.archive(problem.case.dose.shape[1], max(1, len(problem.aims)))
    if is_outdated(stored, problem):
        archive = rejudged_archive(stored, problem, archive)
    shapes = {
        k: (len(term.spreads), len(term), kept_count(term)) for k, term in problem.ranked.items()
    }
    return Front(problem.keeping(stored.kept(shapes)), archive, options)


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


def belongs(stated: str, case: Case, protocol: Protocol) -> bool:
    """Whether a file with that checksum was computed for this case."""
    return any(stated == checksum(case, protocol, with_motion) for with_motion in (True, False))


def stored_protocol(stored: StoredFile) -> Protocol:
    """A file's protocol, with the meaning that it had when the file was written."""
    protocol = parse_protocol(stored.text("protocol"), f"the protocol in {stored.path.name}")
    if stored.version == 1 and any(own.dose_volume for own in protocol.constraints):
        return protocol._changed(tail_means=True)
    return protocol


def _problem(stored: StoredFile, workspace: Source) -> Problem:
    protocol = stored_protocol(stored)
    if isinstance(workspace, Case):
        case = workspace
    elif isinstance(workspace, str | os.PathLike):
        case = load_case(workspace)
    else:
        case = load_case(*(workspace or _recorded_files(stored)))
    if not belongs(stored.text("checksum"), case, protocol):
        name = ", ".join(map(str, case.paths)) or "this case"
        raise InputError(
            f"{name}: is not the workspace that {stored.path} was computed for (the checksum "
            "differs). Point to the original with --workspace, or compute the front again."
        )
    with quietly():
        problem = Problem(case, protocol)
    problem.note_caveats()
    return problem


def _recorded_files(stored: StoredFile) -> list[Path]:
    """The workspace where it was, or else beside the file, as after moving a whole folder."""
    files = []
    for recorded in stored.texts("workspace") or ["that was not read from a file"]:
        places = [Path(recorded), stored.path.parent / PureWindowsPath(recorded).name]
        found = next(filter(os.path.isfile, places), None)
        if found is None:
            raise InputError(
                f"{stored.path}: its workspace {recorded} is not there. Point to it with "
                "--workspace."
            )
        files.append(found)
    return files
