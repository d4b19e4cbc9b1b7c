"""What the files of earlier formats meant, where that differs from today's.

Format 1 took dose-volume goals as tail means, and judged every CT phase on the nominal contours.
Formats 1 and 2 left out the side of an EUD's distance that is not convex. Under
``unreachable = "ignore"`` they left out only voxels with no dose at all, and from fewer goals.
They took uneven slices as even for a margin, and took a few goals that are ambiguous.
"""

import math
import re
from contextlib import suppress
from dataclasses import replace
from typing import Any

from matrad_invrob.arrays import Vector
from matrad_invrob.errors import InputError, warn
from matrad_invrob.goals.measures import EudDistance
from matrad_invrob.pareto.archive import Archive, Point
from matrad_invrob.patient.case import Case
from matrad_invrob.patient.margins import is_even
from matrad_invrob.planning.checksum import checksum
from matrad_invrob.planning.convex import ConvexProblem
from matrad_invrob.planning.problem import Problem
from matrad_invrob.program.products import Products
from matrad_invrob.protocol.dose_volume import BARE_ONE, parse_figure, parse_limit
from matrad_invrob.protocol.model import Protocol, protocol_from
from matrad_invrob.protocol.reading import tables_in
from matrad_invrob.study.files.storage import StoredFile

_READINGS = [
    (rf"^(\s*c?v[^\[]*[<>=≤≥≦≧⩽⩾]\s*{BARE_ONE})\s*$", r"\1%"),
    (r"\[[^\[\]]*\](?=\s*[<>=≤≥≦≧⩽⩾].*[^\d\s]\s*$)", ""),  # the limit's own unit counted
    (r"(?<![\d.])([1-9]\d{0,2}\.\d{3})(?=\s*cgy)", r"\g<1>0"),
    (r"(\[\s*cgy\s*\]\s*[<>=≤≥≦≧⩽⩾]+\s*[1-9]\d{0,2}\.\d{3})\s*$", r"\g<1>0"),
]
_MOVED = "was computed on the contours of one CT phase, though they move. On each phase's own,"
_ONE_SIDED = "was computed with one side of the distance of an EUD. With both,"


def belongs(stated: str, case: Case, protocol: Protocol) -> bool:
    """Whether a file with that checksum was computed for this case."""
    return any(stated == checksum(case, protocol, with_motion) for with_motion in (True, False))


def as_modelled(stored: StoredFile, case: Case, protocol: Protocol) -> Case | None:
    """The case as a file was computed for it; None if it was computed for another.

    A file that was computed without stf keeps its model, also once stf is given for the leaves.
    """
    forms = case, replace(case, beams=())
    return next((own for own in forms if belongs(stored.text("checksum"), own, protocol)), None)


def stored_protocol(stored: StoredFile) -> Protocol:
    """A file's protocol, with the meaning that it had when the file was written."""
    source = f"the protocol in {stored.path.name}"
    tables = tables_in(stored.text("protocol"), source, "protocol")
    protocol = protocol_from(tables if stored.version > 2 else _as_read(tables), source)
    if stored.version == 1 and any(own.dose_volume for own in protocol.constraints):
        return protocol._changed(tail_means=True)
    return protocol


def _as_read(value: Any, key: str = "") -> Any:
    """Tables in which each goal that is now refused as ambiguous says what it was read as."""
    if isinstance(value, dict):
        return {name: _as_read(own, name) for name, own in value.items()}
    if isinstance(value, list):
        return [_as_read(own, key) for own in value]
    if key not in ("dose_volume", "minimize", "maximize") or not isinstance(value, str):
        return value
    with suppress(InputError):
        (parse_limit if key == "dose_volume" else parse_figure)(value)
        if not value.rstrip().endswith("."):
            return value
    for pattern, meant in _READINGS:
        value = re.sub(pattern, meant, value, flags=re.I)
    return value


def as_meant(stored: StoredFile, problem: Problem) -> Problem:
    """The problem of a file's protocol, with the voxels that its goals had when it was written."""
    return _with_unreached(stored, _with_margins(stored, problem))


def _with_margins(stored: StoredFile, problem: Problem) -> Problem:
    regions = problem.protocol.regions
    if stored.version > 2 or not regions or is_even(problem.case.ct_grid):
        return problem
    then = {name: own.model_copy(update={"even_slices": True}) for name, own in regions.items()}
    return Problem.of(problem.case, problem.protocol._changed(regions=then), problem.model)


def _with_unreached(stored: StoredFile, problem: Problem) -> Problem:
    if stored.version > 2 or problem.protocol.unreachable != "ignore":
        return problem
    then = Problem.of(
        problem.case, problem.protocol._changed(unreachable="ignore_zero"), problem.model
    )

    def sizes(own: Problem) -> list[int]:
        places = (own.regions, *own.regions.phases.values())
        return [len(regions.of(goal)) for regions in places for goal in own.goals]

    return problem if sizes(then) == sizes(problem) else then


def keeps_tail_means(stored: StoredFile) -> bool:
    """Whether its tail means were no setting of the user's, and so stand when it is resumed."""
    return stored.version == 1


def outdated_by(stored: StoredFile, problem: Problem) -> str | None:
    """Why a file that belongs to the case may state levels and objectives that do not hold."""
    if stored.text("checksum") != problem.checksum and problem.moves:
        return _MOVED
    is_optimum = "value" in stored  # which had both sides
    one_sided = (isinstance(g.measure, EudDistance) and not g.is_convex for g in problem.goals)
    return _ONE_SIDED if stored.version < 3 and not is_optimum and any(one_sided) else None


def rejudged_level(stored: StoredFile, problem: Problem, w: Vector, level: float) -> float:
    """The r that a stored plan really has, with a note."""
    true, cause = _level(problem, Products(w), level), outdated_by(stored, problem)
    warn(f"{stored.path}: {cause} it holds to r = {true:.3g}; the file says {level:.3g}.")
    return true


def rejudged_archive(stored: StoredFile, convex: ConvexProblem, archive: Archive) -> Archive:
    """A stored front's plans at the levels that they really have, with a note."""
    points, problem = [], convex.problem
    for point in archive.points:
        level = _level(problem, products := Products(point.x), point.level)
        points.append(Point.of(convex.program, products, level, point.weights))
    top, said = (max(point.level for point in each) for each in (points, archive.points))
    invalid = sum(not problem.program.admits(point.x, 0.0) for point in points)
    missing = f", and {invalid} miss a bound with no error" if invalid else ""
    warn(
        f"{stored.path}: {outdated_by(stored, problem)} its plans hold up to r = {top:.3g}"
        f"{missing}; the file says {said:.3g}. Its gap is not proved. Compute the front again."
    )
    # With no error today's program is the same or stricter, so those cuts still hold.
    cuts = [cut for cut in archive.cuts if cut.level == 0]
    begun = Archive(archive.ratio) if problem.moves else archive
    return replace(begun, points=points, cuts=cuts, top=top, ranges=None, gap=math.inf)


def _level(problem: Problem, products: Products, stated: float) -> float:
    # Weights that miss a bound with no error are refused when they are picked.
    return min(stated, problem.program.project(products, stated) or 0.0)
