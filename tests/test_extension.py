"""A new error model and a new measure, each one class with one registration."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pytest

from matrad_invrob import InputError, Protocol, compute_front, load_front, optimize
from matrad_invrob.goals.measures import MEASURES
from matrad_invrob.goals.measures.base import ConvexMeasure
from matrad_invrob.program.composites import Member, Sum
from matrad_invrob.uncertainty import ERROR_MODELS, ErrorModel
from matrad_invrob.values import Relative
from tests.support.oracle import FRACTIONS, random_case

CASE, LOSS = random_case(3), 0.2
VOXELS = {structure.name: structure.voxels for structure in CASE.structures}


class WeakHalf(ErrorModel):
    """The even beamlets, or the odd ones, may lose a share of their output."""

    keys = {"output_loss": Relative}  # noqa: RUF012

    def errors(self):
        odd, loss = np.arange(self.case.dose.shape[1]) % 2, self.settings["output_loss"]
        return [
            self.operator([(matrix * (1 - loss * own)).tocsr() for matrix in self.factors])
            for own in (odd, 1 - odd)
        ]

    def words(self, level):
        return [f"a loss of {100 * level * self.settings['output_loss']:g} % in half the beamlets"]


@dataclass(frozen=True)
class MaxAndMean(ConvexMeasure):
    """The max-and-mean model of Thieke, Bortfeld and Küfer (2002), with equal weights."""

    word = "max_and_mean"

    def value(self, doses):
        return float(doses.max() + doses.mean()) / 2

    def term(self, doses, upper):
        return Sum.of([Member(doses.rows(1), 0.5), Member(doses.mean(1), 0.5)])


@pytest.fixture
def protocol(monkeypatch):
    monkeypatch.setitem(MEASURES, MaxAndMean.word, MaxAndMean)
    ERROR_MODELS.append(WeakHalf)
    yield Protocol(
        uncertainty={"output_loss": "20 %"},
        objectives=[{"structure": "Left", "minimize": "max_and_mean"}],
        constraints=[
            {"structure": "Target", "min": 40},
            {"structure": "Back", "max_max_and_mean": 30},
        ],
    )
    ERROR_MODELS.remove(WeakHalf)


def figures(w, r):
    """The objective, the least target dose and the bounded figure, in plain CVXPY."""
    dose, odd = FRACTIONS * CASE.dose.toarray(), np.arange(CASE.dose.shape[1]) % 2
    weak = [dose[VOXELS["Target"]] * (1 - r * LOSS * own) @ w for own in (odd, 1 - odd)]
    left, back = (dose[VOXELS[name]] @ w for name in ("Left", "Back"))
    left, back = ((cp.max(own) + cp.mean(own)) / 2 for own in (left, back))
    return left, cp.min(cp.hstack(weak)), back


def least(r):
    left, target, back = figures(cp.Variable(CASE.dose.shape[1], nonneg=True), r)
    return cp.Problem(cp.Minimize(left), [target >= 40, back <= 30]).solve(solver="HIGHS")


def assert_valid(plan):
    left, target, back = (own.value for own in figures(plan.w, plan.r))
    assert plan.objectives[0] == pytest.approx(left) and target >= 40 - 1e-5 and back <= 30 + 1e-5


def test_the_optimum_is_that_of_a_plain_model(protocol):
    plan = optimize(CASE, protocol, robustness=0.5)
    assert_valid(plan)
    assert plan.objectives[0] == pytest.approx(least(0.5), rel=2e-3) and least(0.5) > 1.02 * least(
        0
    )
    assert plan.robustness == "covers a loss of 10 % in half the beamlets"


def test_their_front_is_stored_and_picked_from(protocol, tmp_path):
    compute_front(CASE, protocol, tolerance=0.01).save(tmp_path / "front.mat")
    front = load_front(tmp_path / "front.mat", CASE)
    assert_valid(plan := front.pick(robustness=0.7))
    assert front.protocol == protocol and front.gap <= 0.01
    assert least(0.7) - 1e-4 <= plan.objectives[0] <= least(0.7) + 0.05 * (least(1) - least(0))


def test_their_keys_are_checked_like_any_other(protocol):
    with pytest.raises(InputError, match="output_loss: expected a fraction"):
        Protocol(uncertainty={"output_loss": 20})
    with pytest.raises(InputError, match="but not both"):
        Protocol(uncertainty={"output_loss": 0.1, "scenarios": "each"})
