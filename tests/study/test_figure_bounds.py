"""Bounds on figures that are no objective: reading them, picking under them, and refining."""

import functools
import re
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
import pytest
from click.testing import CliRunner

from matrad_invrob import (
    InfeasibleError,
    InputError,
    Protocol,
    Structure,
    compute_front,
    load_case,
    load_plan,
    load_protocol,
)
from matrad_invrob.cli import main
from matrad_invrob.goals.measures import MEASURES, Overdose
from matrad_invrob.planning.problem import Problem
from matrad_invrob.protocol.goals import bounds_of
from matrad_invrob.solvers.working_set.solver import Solver
from matrad_invrob.study.bounded_front import bounded_front
from matrad_invrob.study.plans import figure_bounds
from matrad_invrob.study.plans.wishes import wishes_of
from tests.support import small_case
from tests.support.oracle import BOUNDS, FRACTIONS, Oracle, protocol, random_case, settings

pytestmark = pytest.mark.filterwarnings("ignore::matrad_invrob.InvRobWarning")
KINDS = ["relative", "each"]
ERRORS = {"relative": {"relative": 0.05}, "each": {"scenarios": "each"}}


@functools.cache
def named():
    case = random_case(0)
    more = [Structure(name, np.arange(20, 60)) for name in ("Cord", "Cord 5", "PTV max", "D2")]
    more.append(Structure("PTV 68", case.structures[0].voxels, "TARGET"))
    case = replace(case, structures=(*case.structures, *more))
    return Problem.of(case, protocol(regions={"Both sides": {"of": ["Left", "Right"]}}))


def label_of(bounds):
    (constraint,) = wishes_of(named(), bounds).constraints
    (bound,) = bounds_of(constraint, "")
    assert bound.whole
    return bound.label


@pytest.mark.parametrize(
    ("typed", "label"),
    [
        ("Cord max<=20", "Cord max <= 20 Gy"),
        (" cord  Dmax ≤ 2000 cGy ", "Cord max <= 20 Gy"),
        ("Cord 5 mean<=20Gy", "Cord 5 mean <= 20 Gy"),
        ("PTV max min>=4", "PTV max min >= 4 Gy"),
        ("D2 D2<=30", "D2 D2 <= 30 Gy"),
        ("both sides EUD(8)<=60", "Both sides EUD(8) <= 60 Gy"),
        ("PTV 68 gEUD -10>=40", "PTV 68 EUD(-10) >= 40 Gy"),
        ("PTV 68 rms deviation from 45 Gy<=2", "PTV 68 rms deviation from 45 Gy <= 2 Gy"),
        ("Cord rms_overdose(20)<=1", "Cord rms overdose above 20 Gy <= 1 Gy"),
        ("Cord hottest 0.5%<=50", "Cord hottest 0.5% <= 50 Gy"),
        ("PTV 68 D95>=57", "PTV 68 D95 >= 57 Gy"),
        ("Cord V50 <= 30 %", "Cord V50 <= 30 %"),
        ("Left max<=20", "Left max <= 20 Gy"),
        ("Right Dmean>=5", "Right mean >= 5 Gy"),
        ({"Cord max": 20}, "Cord max <= 20 Gy"),
        ({"PTV 68 min": 40}, "PTV 68 min >= 40 Gy"),
        ({"PTV 68 EUD(-10)": 40}, "PTV 68 EUD(-10) >= 40 Gy"),
        ({"Cord mean": 20}, "Cord mean <= 20 Gy"),
        ({"Cord V50": "30%"}, "Cord V50 <= 30 %"),
    ],
)
def test_a_bound_is_read_as_it_is_typed(typed, label):
    assert label_of(typed) == label
    assert label_of(label) == label


def test_a_new_kind_is_read_as_it_prints_itself(monkeypatch):
    @dataclass(frozen=True)
    class Spill(Overdose):
        volume: float
        word = "spill"

        def __str__(self):
            return f"spill of {self.volume:g}% over {self.threshold:g} Gy"

    monkeypatch.setitem(MEASURES, "spill", Spill)
    known = figure_bounds._spellings()
    assert known[figure_bounds._words("Spill of 3 % over 7")] == (Spill, ["volume", "threshold"])


@pytest.mark.parametrize("typed", ["Left<=3", "left mean <= 3 Gy", {"Left": 3}])
def test_the_name_of_an_objective_still_means_the_objective(typed):
    limits, constraints = wishes_of(named(), typed)
    assert (limits.tolist(), constraints) == ([np.inf, 3], [])


@pytest.mark.parametrize(
    ("typed", "message"),
    [
        ("Crod max<=20", 'no structure "Crod". Did you mean "Cord max"'),
        ("Cord 6 mean<=20", 'no structure "Cord 6". Did you mean "Cord 5 mean"'),
        ("Cord mxa<=20", 'no figure "mxa". Did you mean "max"'),
        ("Cord EUD<=20", r'Did you mean "EUD\(8\)"'),
        ("Cord<=20", 'such as "Cord max"'),
        ("Cord max>=20", 'not convex.*with "<="'),
        ("Cord min<=20", 'not convex.*with ">="'),
        ("Cord EUD(8)>=20", 'not convex.*with "<="'),
        ("Cord EUD(8) distance from 20 Gy<=1", "not convex.*Choose another figure"),
        ("Cord hottest 120%<=20", "from 0 to 100"),
        ("Cord max<=high", "expected a dose"),
        ({"PTV 68 mean": 50}, "from either side"),
    ],
)
def test_what_cannot_be_read_says_why(typed, message):
    with pytest.raises(InputError, match=message):
        wishes_of(named(), typed)


@functools.cache
def solved(kind):
    case, data = random_case(1, shifts=(-0.4, 0.4)), settings(2, uncertainty=ERRORS[kind])
    return compute_front(case, Protocol(**data)), Oracle(case, data)


FIGURES = {
    "max": cp.max,
    "mean": cp.mean,
    "hottest 25%": lambda dose: cp.cvar(dose, 0.75),
    "EUD(4)": lambda dose: cp.pnorm(dose, 4) / dose.size**0.25,
    "rms overdose above 5 Gy": lambda dose: cp.norm(cp.pos(dose - 5)) / dose.size**0.5,
}


def least(oracle, level, goal, limits=lambda w: []):
    w = cp.Variable(oracle.nominal.shape[1], nonneg=True)
    rows = [oracle.misses(w, level) <= 0, *limits(w)]
    return cp.Problem(cp.Minimize(goal(w)), rows).solve(solver="CLARABEL")


@pytest.mark.parametrize("figure", FIGURES)
@pytest.mark.parametrize("kind", KINDS)
def test_the_plan_under_a_bound_loses_least(kind, figure, tmp_path):
    (front, oracle), level = solved(kind), 0.5
    free, scales = front.pick(level), front._archive.scales

    def value(w, r=level):
        return oracle.worst(w, r, "Back", 1, FIGURES[figure])

    def loss(w):
        return cp.max((oracle.objectives(w, level) - oracle.values(free.w, level)) / scales)

    limit = round((value(cp.Constant(free.w)).value + least(oracle, level, value)) / 2, 3)
    plan = front.pick(level, f"Back {figure}<={limit}")
    assert plan.r >= level and oracle.miss(plan.w, plan.r) <= 1e-6
    assert value(cp.Constant(plan.w), plan.r).value <= limit + 1e-6
    best = least(oracle, level, loss, lambda w: [value(w) <= limit])
    assert loss(cp.Constant(plan.w)).value == pytest.approx(best, abs=3e-3)

    plan.save(tmp_path / "plan.mat")
    goal = load_plan(tmp_path / "plan.mat", front.case).goals()[-1]
    assert goal.label == f"Back {figure} <= {limit:g} Gy"
    assert goal.worst == pytest.approx(value(cp.Constant(plan.w), plan.r).value, abs=1e-3)


def test_a_bound_that_the_mix_keeps_takes_no_solve():
    front, _ = solved("relative")
    plan = front.pick(0.5, {"Back max": 59.9, "Left": 30}, progress=pytest.fail)
    assert np.array_equal(plan.w, front.pick(0.5, {"Left": 30}).w)
    assert plan.goals()[-1].label == "Back max <= 59.9 Gy"


def test_bounds_on_objectives_hold_beside_it():
    front, oracle = solved("relative")
    free = front.pick(0.5)
    wish = f"Back mean<={0.9 * free.dose('Back').mean()}"
    assert front.pick(0.5, wish).objectives[1] > free.objectives[1] + 0.01
    plan = front.pick(0.5, [wish, f"Left<={free.objectives[1]}"])
    assert oracle.values(plan.w, plan.r)[1] <= free.objectives[1] + 1e-6


@pytest.mark.parametrize("kind", KINDS)
def test_what_is_offered_is_the_most_that_can_be_had(kind):
    front, oracle = solved(kind)
    low, high = (
        least(oracle, r, lambda w, r=r: oracle.worst(w, r, "Back", 1, cp.max)) for r in (0, 0.9)
    )
    wish = {"Back max": (low + high) / 2}
    with pytest.raises(InfeasibleError) as error:
        front.pick(0.9, wish)
    offer = float(re.search(r"Back max can go down to (\S+) Gy", str(error.value))[1])
    top = float(re.search(r"r can be at most (\S+)", str(error.value))[1])
    assert offer == pytest.approx(high, abs=0.05) and front.pick(0.9, {"Back max": offer}).r >= 0.9
    assert front.pick(top, wish).r >= top
    with pytest.raises(InfeasibleError):
        front.pick(top + 0.01, wish)
    assert 0 < front.pick(bounds=wish).r <= top + 0.002
    with pytest.raises(InfeasibleError, match=r"at r = 0, Target min can go up to 5"):
        front.pick(bounds="Target min>=70")


def test_a_dose_volume_bound_holds():
    front, oracle = solved("relative")
    limit = 0.95 * np.percentile(front.pick(0.5).dose("Back"), 80)
    plan = front.pick(0.5, f"Back D20<={limit}")
    dose = (1 + 0.05 * plan.r) * oracle.nominal[oracle.voxels["Back"]] @ plan.w
    assert np.percentile(dose, 80) <= limit + 1e-6


@pytest.mark.parametrize("kind", KINDS)
def test_the_refined_front_is_valid_and_within_its_gap(kind):
    front, oracle = solved(kind)
    means = np.array([oracle.worst(cp.Constant(w), 1, "Back", 1, cp.mean).value for w in front.w.T])
    limit = float(np.median(means))
    constraints = wishes_of(front._problem, {"Back mean": limit}).constraints
    refined = bounded_front(front, constraints, Solver())
    bounds = [*BOUNDS, {"structure": "Back", "max_mean": limit}]
    under = Oracle(front.case, settings(2, bounds, ERRORS[kind]))
    under.assert_valid(refined)
    assert under.true_gap(refined, 4, 5) <= refined.gap <= front.tolerance
    kept = front.w[:, means < limit]
    assert all((w == refined.w.T).all(axis=1).any() for w in kept.T)
    with pytest.raises(InfeasibleError, match="Back mean can go down to"):
        bounded_front(front, wishes_of(front._problem, "Back mean<=0.1").constraints, Solver())


def test_under_a_penalised_sum_the_plan_is_its_optimum_and_the_bound_is_on_all_voxels():
    case = random_case(2)
    ranked = tuple(replace(s, priority=k) for k, s in enumerate(case.structures))
    squares = [("Target", "rms_deviation", 50, 100), ("Body", "rms_overdose", 10, 30)]
    keys = ("structure", "minimize", "threshold", "penalty")
    objectives = [dict(zip(keys, goal, strict=True)) for goal in squares]
    given = protocol(objectives, [], overlap="priority", tradeoff_limit=30)
    front = compute_front(replace(case, structures=ranked), given, tolerance=0.1)
    matrix, target = FRACTIONS * case.dose.toarray(), case.structures[0].voxels
    rest = np.setdiff1d(np.arange(len(matrix)), target)

    def total(w):
        inside = cp.mean(cp.square(matrix[target] @ w - 50))
        return (100 * inside + 30 * cp.mean(cp.square(cp.pos(matrix[rest] @ w - 10)))) / 100

    w, limit = cp.Variable(12, nonneg=True), 0.9 * (matrix @ front.pick().w).max()
    best = cp.Problem(cp.Minimize(total(w)), [matrix @ w <= limit]).solve(solver="CLARABEL")
    constraints = wishes_of(front._problem, {"Body max": limit}).constraints
    refined = bounded_front(front, constraints, Solver())
    for plan in (front.pick(bounds={"Body max": limit}), refined.pick()):
        assert (matrix @ plan.w).max() <= limit + 1e-6
        assert total(cp.Constant(plan.w)).value == pytest.approx(best, rel=2e-3)
    assert refined.gap <= 0.1 and refined._price.levels == [0, 0.25, 0.5, 1]


def test_the_command_lists_the_bound_or_writes_nothing(tmp_path):
    (tmp_path / "goals.toml").write_text(small_case.protocol_text())
    case = load_case(small_case.save_case(tmp_path / "case.mat"))
    front = compute_front(case, load_protocol(tmp_path / "goals.toml"), tolerance=0.2)
    front.save(tmp_path / "front.mat")
    limit, out = round(0.9 * front.pick().dose("Back").max()), tmp_path / "plan.mat"

    def pick(bound):
        words = ["pick", str(tmp_path / "front.mat"), "--out", str(out), "--bound", bound]
        return CliRunner().invoke(main, words)

    assert [pick(bound).exit_code for bound in ("Back max<=1", "Back max>=1")] == [3, 2]
    assert not out.exists()
    assert f"Back max <= {limit} Gy" in pick(f"Back max<={limit}").stdout
    assert load_plan(out).dose("Back").max() <= limit + 1e-6
