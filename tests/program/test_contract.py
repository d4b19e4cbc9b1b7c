"""What every reduction must keep. A new subclass joins by being defined.

It is built from the names of its fields, so a new field needs its examples in ``FIELDS``.
"""

import inspect
import itertools
from dataclasses import fields

import cvxpy as cp
import numpy as np
import pytest

from matrad_invrob.program.levels import Ray
from matrad_invrob.program.reductions import Conic, Reduction, Smooth

COUNT = 9
FIELDS = {
    "threshold": [0.0],
    "count": [COUNT],
    "share": [0.3, 1.0],
    "signed": [False, True],
    "exponent": [3.5, 0.5, -4.0],
    "position": [2.0, 5.4],
    "kept": [6],
    "weights": [np.linspace(0.05, 0.2, COUNT)],
}


def subclasses(kind):
    return [own for child in kind.__subclasses__() for own in (child, *subclasses(child))]


def examples():
    for kind in subclasses(Reduction):
        if not inspect.isabstract(kind):
            names = [field.name for field in fields(kind)]
            for values in itertools.product(*(FIELDS[name] for name in names)):
                yield kind(**dict(zip(names, values, strict=True)))


def each(holds=lambda _: True):
    cases = [pytest.param(own, id=type(own).__name__) for own in examples() if holds(own)]
    return pytest.mark.parametrize("reduction", cases)


def draws(reduction, count=20):
    """Rows of either sign. A power mean takes one sign only: that with which it is not 0."""
    rng = np.random.default_rng(0)
    if not hasattr(reduction, "exponent"):
        return rng.normal(0.5, 2, (count, COUNT))
    sign = 1 if reduction.value(np.ones(COUNT)) else -1
    return sign * rng.uniform(0.2, 3, (count, COUNT))


def spread(positions, values):
    whole = np.zeros(COUNT)
    whole[positions] = values
    return whole


def differences(function, rows, step=1e-6):
    units = step * np.eye(COUNT)
    return np.array([function(rows + unit) - function(rows - unit) for unit in units]) / (2 * step)


@each()
def test_it_doubles_with_its_rows(reduction):
    for rows in draws(reduction):
        assert reduction.scaled(2.0).value(2 * rows) == pytest.approx(2 * reduction.value(rows))


@each()
def test_it_is_convex_exactly_if_it_says_so(reduction):
    pairs = itertools.combinations(draws(reduction, 40), 2)
    value = reduction.value
    bulge = max(value((a + b) / 2) - (value(a) + value(b)) / 2 for a, b in pairs)
    assert (bulge <= 1e-12) == reduction.is_convex


@each(lambda own: own.is_convex)
def test_its_planes_lie_below_it_and_one_has_its_derivative(reduction):
    first, *others = draws(reduction)
    planes = [(value, spread(*rest)) for value, *rest in reduction.slopes(first, 0.0)]
    value, slope = max(planes, key=lambda plane: plane[0])
    assert value == pytest.approx(reduction.value(first))
    np.testing.assert_allclose(slope, differences(reduction.value, first), atol=1e-6)
    for (value, slope), rows in itertools.product(planes, others):
        assert value + slope @ (rows - first) <= reduction.value(rows) + 1e-7


@each(lambda own: isinstance(own, Smooth))
def test_its_expansion_agrees_with_differences(reduction):
    def gradient(rows):
        own = reduction.expansion(rows, 0.0)
        return spread(own.positions, own.slope)

    def value(rows):
        return reduction.value(rows) ** (1 + reduction.is_root)

    for rows in draws(reduction, 5):
        own, slope = reduction.expansion(rows, 0.0), gradient(rows)
        hessian = np.diag(spread(own.positions, own.diagonal)) - own.rank_one * np.outer(
            slope, slope
        )
        assert own.value == pytest.approx(value(rows))
        np.testing.assert_allclose(slope, differences(value, rows), atol=1e-6)
        np.testing.assert_allclose(hessian, differences(gradient, rows), atol=1e-5)


@each()
def test_any_multipliers_give_a_valid_bound(reduction):
    rng = np.random.default_rng(1)
    for rows in draws(reduction, 200):
        given = rng.normal(0.2, 1, COUNT) * rng.choice([0.01, 1.0]), rng.choice([0.0, 0.3, 5.0])
        values, total = reduction.admissible(*given)
        assert total >= 0 and values @ rows <= total * reduction.value(rows) + 1e-9


@each(lambda own: own.is_convex)
def test_its_derivative_gives_a_tight_bound(reduction):
    for rows in draws(reduction, 5):
        values, total = reduction.admissible(differences(reduction.value, rows), 1.0)
        assert (total, values @ rows) == pytest.approx((1.0, reduction.value(rows)), abs=1e-5)


@each(lambda own: not own.is_convex)
def test_its_majorant_is_convex_nowhere_lower_and_touches(reduction):
    first, *others = draws(reduction, 100)
    parts = reduction.majorant(first[None])

    def above(rows):
        return sum(share * own.value(rows[positions]) for share, positions, own in parts)

    assert all(own.is_convex for *_, own in parts)
    assert above(first) == pytest.approx(reduction.value(first), abs=1e-9)
    assert all(above(rows) >= reduction.value(rows) - 1e-9 for rows in others)


@each(lambda own: isinstance(own, Conic))
def test_its_cone_has_its_value(reduction):
    rows, above = draws(reduction)[0], cp.Variable(COUNT)
    held = above >= rows if reduction.is_monotone else above == rows
    least = cp.Problem(cp.Minimize(reduction.conic(above)), [held]).solve(solver="CLARABEL")
    assert least == pytest.approx(reduction.value(rows), abs=1e-6)


@each()
def test_it_holds_at_every_level_up_to_the_one_that_it_states(reduction):
    for start, end in itertools.pairwise(draws(reduction, 12)):
        limit = reduction.value(start) + 0.1
        ray = Ray([start], [end - start], limit, 0.0, False)
        level = reduction.holds_up_to(ray, 1e-9)
        values = [reduction.value(ray.rows(r)) for r in np.linspace(0, level, 50)]
        assert level > 0 and max(values) <= limit + 1e-6
        assert level == 1 or reduction.value(ray.rows(level + 1e-3)) > limit
