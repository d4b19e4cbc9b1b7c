"""Files from when every CT phase was judged on the contours of the nominal one."""

from matrad_invrob.arrays import Vector
from matrad_invrob.errors import warn
from matrad_invrob.pareto.archive import Archive, Point
from matrad_invrob.planning.problem import Problem
from matrad_invrob.program.products import Products
from matrad_invrob.study.files.storage import StoredFile

_CAUSE = "was computed on the contours of one CT phase, though they move. On each phase's own,"


def is_outdated(stored: StoredFile, problem: Problem) -> bool:
    """Whether a file that belongs to the case has levels that may not hold on moved contours."""
    return stored.text("checksum") != problem.checksum and problem.moves


def rejudged_level(stored: StoredFile, problem: Problem, w: Vector, level: float) -> float:
    """The r that a stored plan really has, with a note."""
    true = _level(problem, Products(w), level)
    warn(f"{stored.path}: {_CAUSE} it holds to r = {true:.3g}; the file says {level:.3g}.")
    return true


def rejudged_archive(stored: StoredFile, problem: Problem, archive: Archive) -> Archive:
    """A stored front's plans at the levels that they really have, with a note."""
    points = []
    for point in archive.points:
        products = Products(point.x)
        level = _level(problem, products, point.level)
        points.append(Point.of(problem.program, products, level, point.weights))
    top, said = (max(point.level for point in each) for each in (points, archive.points))
    warn(
        f"{stored.path}: {_CAUSE} its plans hold up to r = {top:.3g}; the file says {said:.3g}. "
        "Its gap is not proved. Compute the front again."
    )
    # Only with no error are the two programs the same, so only those cuts still prove anything.
    cuts = [cut for cut in archive.cuts if cut.level == 0]
    return Archive(archive.ratio, points, cuts, top)


def _level(problem: Problem, products: Products, stated: float) -> float:
    # Weights that miss a bound with no error are refused later, as those of a changed file.
    return min(stated, problem.program.project(products, stated) or 0.0)
