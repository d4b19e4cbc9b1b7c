"""Where a plan is weakest: the error that is worst for each bound, and each voxel's extremes."""

from dataclasses import replace

import numpy as np

from matrad_invrob.arrays import Vector
from matrad_invrob.goals.goal import Bound
from matrad_invrob.planning.problem import Problem
from matrad_invrob.program.products import Products
from matrad_invrob.program.terms import leaves
from matrad_invrob.uncertainty.aggregation import Aggregation
from matrad_invrob.uncertainty.base import WorstError


def worst_error(
    problem: Problem, bound: Bound, products: Products, level: float
) -> WorstError | None:
    """That of a bound which holds under each error of a level; None for any other."""
    is_under_each = not bound.nominal and problem.own_level(bound) is None
    if not (level and problem.has_r and is_under_each and bound.measure.reads_dose):
        return None
    doses = problem.doses(bound, Aggregation)
    each = [
        (term, contour)
        for contour in doses.contours
        for term in leaves(doses.model.bound_function(replace(doses, contours=[contour])))
    ]
    term, contour = (
        max(each, key=lambda own: own[0].value(products, level)) if each[1:] else each[0]
    )
    term = term.moved(bound.limit)
    return doses.model.worst_error(term, contour, 1 if bound.upper else -1, products, level)


def voxelwise(problem: Problem, products: Products, level: float, sign: int) -> Vector:
    """Each voxel's highest dose (1) or its lowest (-1) under the errors of a level."""
    model, every = problem.model, np.arange(problem.model.grid.size)
    (contour,) = model.moved_contours(model.settings["relative"], {None: every})
    cases = [products[model.nominal], *model.cases(contour, products, level)]
    return np.max(cases, axis=0) if sign > 0 else np.min(cases, axis=0)
