"""A plan that meets many bounds at once, so that few of them need a solve of their own."""

from itertools import islice

import numpy as np

from matrad_invrob.arrays import Vector
from matrad_invrob.goals.goal import Bound
from matrad_invrob.monitor import stage
from matrad_invrob.planning.ranks.trials import Numbered, Priced, Trials
from matrad_invrob.planning.soft_start import INSIDE, soft_miss, soft_plans
from matrad_invrob.planning.voxel_selection import is_ranked
from matrad_invrob.program.composites import Member, Sum, worst_of
from matrad_invrob.program.function import Function
from matrad_invrob.program.products import LinearisationPoint, Products
from matrad_invrob.program.terms import Term
from matrad_invrob.solvers.working_set.results import Accuracy

# The price of a miss, as a penalty in a sheet's sum: of the first rank, and at least.
_DEAREST, _CHEAPEST, _FOR_EACH_RANK = 1000.0, 100.0, 0.5
_OF_A_MEAN = 1 / 3  # where coverage and a maximum conflict with it, a mean is the one to give up
_GUESSES = 3
ROUGH = 0.05  # of a sum that only leads to a plan


def prices_by_rank(trials: Trials, aimed: Numbered, is_first: bool = True) -> Priced:
    """Each bound with the price of its miss. Unless they come first, all have the least."""
    ranks, unit = sorted({b.rank or 0 for b in aimed.values()}), trials.problem.sheet_sum.fractions

    def price(bound: Bound) -> float:
        own = is_first * _DEAREST * _FOR_EACH_RANK ** ranks.index(bound.rank or 0)
        return max(own, _CHEAPEST) * (_OF_A_MEAN if bound.measure.is_mean else 1.0) / unit

    return [({number: bound}, price(bound)) for number, bound in aimed.items()]


def first_guess(trials: Trials, aimed: Numbered, aim: Function, level: float) -> Vector:
    """Weights that are good for choosing voxels, and need not keep any bound."""
    problem, products = trials.under(aimed, level), Products(trials.free.typical)
    if problem.has_convex_bounds:
        return products.x
    point, inside = LinearisationPoint(products, level), INSIDE * problem.bound_dose
    members = [Member(aim.majorant_at(point), 1.0)]
    for bound, (_, price) in zip(aimed.values(), prices_by_rank(trials, aimed), strict=True):
        function = problem.under_fewer_errors(bound)
        if is_ranked(function) or bound.measure.is_voxelwise:
            members.append(Member(soft_miss(function, point, inside), price / inside, True))
        else:
            hinge = worst_of([function.majorant_at(point), Term.constant(0.0, trials.free.size)])
            members.append(Member(hinge, price))
    program, accuracy = trials.free.minimising(Sum.of(members)), Accuracy(trials.room, ROUGH)
    plans = soft_plans(program, level, accuracy, (), "a first guess, step {}".format)
    return [products, *islice(plans, _GUESSES)][-1].x


def witness(
    trials: Trials, held: Numbered, aimed: Numbered, aim: Function, x: Vector, level: float
) -> Vector:
    """The plan with the least ``aim`` if each miss has a price, which falls with the rank."""
    priced = prices_by_rank(trials, aimed)
    prices = [price for _, price in priced]
    accuracy = Accuracy(trials.room * min(prices), ROUGH * np.r_[prices, 1.0])
    with stage("aiming at all criteria at once"):
        solution = trials.least(held, priced, aim, x, level, accuracy)
    return x if solution is None else solution.x
