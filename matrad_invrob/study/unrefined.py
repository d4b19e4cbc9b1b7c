"""The paper's clustered front before refinement. Its plans are NOT valid on the true voxels."""

from dataclasses import dataclass, field

import numpy as np

from matrad_invrob.arrays import Matrix, Vector
from matrad_invrob.errors import warn
from matrad_invrob.files import PathLike
from matrad_invrob.pareto.search.methods import Options
from matrad_invrob.patient.case import Case
from matrad_invrob.planning.clustering import Clusters
from matrad_invrob.planning.problem import Problem
from matrad_invrob.program.products import Products
from matrad_invrob.protocol.model import Protocol
from matrad_invrob.solvers.backends import backend_named
from matrad_invrob.study.compute import traced_front
from matrad_invrob.study.files import storage
from matrad_invrob.study.meaning import problem_for

_WARNING = "UNREFINED: these plans keep the bounds on super-voxels only, not on the true voxels."


@dataclass(frozen=True, eq=False)
class UnrefinedFront:
    """For study only. Plans cannot be picked from it."""

    w: Matrix = field(repr=False)  # beamlets x plans
    r_clustered: Vector  # the level at which each plan holds on the super-voxels
    r_relaxed: Vector | None  # for method "sdp", that level before the projection
    objectives: Matrix
    gap_clustered: float
    bound_labels: tuple[str, ...]
    violations: Matrix  # bounds x plans: Gy by which true voxels miss each bound at that level
    _problem: Problem = field(repr=False)
    _steps: tuple[str, ...] = field(default=(), repr=False)

    def save(self, path: PathLike) -> None:
        """Write a MAT file that has no ``r`` and no ``gap``, since neither is true of it."""
        variables = {
            "warning": _WARNING,
            "w": self.w,
            "rClustered": self.r_clustered,
            "objectives": self.objectives,
            "gapClustered": self.gap_clustered,
            "boundNames": storage.text_cell(self.bound_labels),
            "violations": self.violations,
        }
        if self.r_relaxed is not None:
            variables["rRelaxed"] = self.r_relaxed
        storage.write(
            path, storage.header("unrefined front", self._problem, self._steps) | variables
        )


def compute_unrefined_front(
    case: Case,
    protocol: Protocol | None = None,
    *,
    method: str = "exact",
    tolerance: float = 0.04,
    solver: str = "interior",
    linear_cut: bool = False,
    time_limit: float | None = None,
) -> UnrefinedFront:
    """The front on super-voxels alone, with its true violations; see ``compute_front``."""
    options = Options(method, tolerance, backend_named(solver), time_limit, None, linear_cut)
    problem = problem_for(case, protocol)
    front = traced_front(problem, options, Clusters(problem).unrefined_program)
    problem = front._problem
    violations = np.zeros((len(problem.bounds), len(front)))
    for number, point in enumerate(front._archive.points):
        products = Products(point.x)
        missed = [term.value(products, point.level) for term in problem.bound_functions]
        violations[:, number] = np.maximum(missed, 0.0)
    warn(f"{_WARNING} They miss a bound by up to {violations.max(initial=0.0):.3g} Gy.")
    labels = tuple(bound.label for bound in problem.bounds)
    return UnrefinedFront(
        front.w,
        front.r,
        front.r_relaxed,
        front.objectives,
        front.gap,
        labels,
        violations,
        problem,
        front._steps,
    )
