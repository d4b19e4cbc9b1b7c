"""What every measure must keep. A new one joins by its entry in ``MEASURES``."""

import itertools
from dataclasses import fields

import numpy as np
import pytest
from scipy import sparse

from matrad_invrob import Case, Grid, Structure
from matrad_invrob.goals.goal import Goal
from matrad_invrob.goals.measures import MEASURES
from matrad_invrob.goals.measures.quantiles import CountedQuantile, Quantile
from matrad_invrob.goals.quantities import PhysicalDose
from matrad_invrob.program.products import LinearisationPoint, Products
from matrad_invrob.uncertainty import ErrorModel
from matrad_invrob.uncertainty.aggregation import Aggregation

COUNT, RELATIVE = 12, 0.05
FIELDS = {"threshold": [0.0, 20.0], "volume": [30.0], "exponent": [1.0, 3.5, 0.5, -4.0]}


def examples():
    of_dose = (kind for kind in MEASURES.values() if kind.reads_dose)
    for kind in (*of_dose, Quantile, CountedQuantile):
        for upper in {sense != "min" for sense in kind.senses}:
            given = FIELDS | {"upper": [upper]}
            names = [field.name for field in fields(kind)]
            for values in itertools.product(*(given[name] for name in names)):
                yield kind(*values), upper


def each(holds=lambda *_: True):
    cases = [pytest.param(*own, id=f"{own[0]}, {own[1]}") for own in examples() if holds(*own)]
    return pytest.mark.parametrize(("measure", "upper"), cases)


def function_of(measure, upper):
    """On a case whose weights are the voxels' doses."""
    grid, voxels = Grid(np.arange(COUNT), np.zeros(1), np.zeros(1)), np.arange(COUNT)
    case = Case(sparse.eye_array(COUNT, format="csr"), grid, grid, (Structure("A", voxels),), 1)
    model = ErrorModel(
        case, {"relative": RELATIVE, "relative_by_structure": {}}, False, PhysicalDose(), ""
    )
    goal = Goal("A", measure, upper, "A", "")
    return Aggregation(model, model.contours("A", {None: voxels}), goal, False).function()


def doses(count=30):
    rng = np.random.default_rng(0)
    return rng.uniform(0.2, 1.8, (count, COUNT)) * rng.uniform(8, 35, (count, 1))


def signed(measure, upper, dose):
    return (1 if upper else -1) * measure.of(dose)


@each()
def test_its_term_is_its_definition(measure, upper):
    function = function_of(measure, upper)
    assert function.is_convex == measure.is_convex(upper) or not measure.is_convex(upper)
    for dose in doses():
        assert function.value(Products(dose), 0.0) == pytest.approx(signed(measure, upper, dose))


@each()
def test_its_term_covers_every_error_of_a_level(measure, upper):
    function, rng = function_of(measure, upper), np.random.default_rng(1)
    for dose in doses(10):
        factors = (
            1 + 0.6 * RELATIVE * np.r_[rng.uniform(-1, 1, (20, COUNT)), [[-1] * COUNT, [1] * COUNT]]
        )
        worst = max(signed(measure, upper, own * dose) for own in factors)
        assert worst <= function.value(Products(dose), 0.6) + 1e-9


@each(lambda measure, upper: measure.is_convex(upper))
def test_it_is_convex_if_it_says_so(measure, upper):
    for a, b in itertools.combinations(doses(), 2):
        ends = signed(measure, upper, a) + signed(measure, upper, b)
        assert signed(measure, upper, (a + b) / 2) <= ends / 2 + 1e-9


@each(lambda measure, upper: measure.limits_mean(upper))
def test_it_limits_the_mean_if_it_says_so(measure, upper):
    signs = [sign for sign in (1, -1) if measure.guards(sign, upper)]
    for sign, dose in itertools.product(signs, doses()):
        assert sign * (dose.mean() - measure.reference) <= signed(measure, upper, dose) + 1e-9


@each()
def test_its_majorant_touches_it_and_has_the_derivative_of_its_differences(measure, upper):
    function, (first, *others) = function_of(measure, upper), doses()
    convex = function.majorant_at(LinearisationPoint(Products(first), 0.0))
    tangent = convex.tangent(Products(first), 0.0)
    assert convex.is_convex and tangent.value == pytest.approx(signed(measure, upper, first))
    for slope, step in zip(tangent.slopes[0], 1e-6 * np.eye(COUNT), strict=True):
        ends = [signed(measure, upper, first + sign * step) for sign in (1, -1)]
        assert slope == pytest.approx((ends[0] - ends[1]) / 2e-6, abs=1e-5)
    for dose in others:
        value = convex.value(Products(dose), 0.0)
        assert value >= signed(measure, upper, dose) - 1e-9
        assert value >= tangent.value + tangent.slopes[0] @ (dose - first) - 1e-7
