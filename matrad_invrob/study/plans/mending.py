"""Mixes of a dose that is not linear in the weights. They can miss what each plan keeps."""

import numpy as np

from matrad_invrob.arrays import Matrix, Vector
from matrad_invrob.errors import InfeasibleError
from matrad_invrob.monitor import stage
from matrad_invrob.planning.convex import ConvexProblem
from matrad_invrob.planning.preferences import Preference
from matrad_invrob.program.model import Program
from matrad_invrob.program.products import LinearisationPoint, Products
from matrad_invrob.solvers.working_set.solver import Solver

_SHARES = 0.0, *4.0 ** np.arange(-5, 1)  # of the safe plan, in the order in which they are tried


def _holds(program: Program, products: Products, level: float) -> bool:
    return program.violation(products, level) <= program.tolerance


def valid_near(
    convex: ConvexProblem, preference: Preference, w: Vector, level: float, limits: Vector
) -> Vector:
    """The mix if it keeps the bounds and the limits, or else the nearest plan that does."""
    problem, products = convex.problem, Products(w)
    if _holds(problem.program.bounded(limits), products, level):
        return w
    point = LinearisationPoint(products, level)
    program, weights, accuracy = preference.nearest(problem, convex.program.bounded(limits), point)
    with stage("mending the mix"):
        found = Solver().solve(program, weights, level, accuracy, [(w, level)])
    if found is None:
        raise InfeasibleError(
            f"no plan was found that meets these wishes by the true dose at r = {level:g}, though "
            "the front comes close to them. Loosen them a little."
        )
    return found.x


def valid_blend(
    program: Program, w: Vector, level: float, plans: Matrix, levels: Vector
) -> Products:
    """Faster: the mix, moved as little as need be to the nearest of the most robust ``plans``."""
    safest = plans[:, levels >= levels.max() - 1e-9]
    safe = safest[:, np.abs(safest - w[:, None]).sum(axis=0).argmin()]
    for share in _SHARES:
        if _holds(program, products := Products(w + share * (safe - w)), level):
            break
    return products
