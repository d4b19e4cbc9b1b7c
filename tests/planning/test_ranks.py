"""Ranks, beside a plain sequence of HiGHS solves and beside brute force."""

import itertools

import numpy as np
import pytest
from scipy.optimize import linprog

from matrad_invrob import InfeasibleError, InputError, Protocol, optimize
from tests.support.oracle import FRACTIONS, random_case

pytestmark = pytest.mark.filterwarnings("ignore::matrad_invrob.InvRobWarning")

SLACK, LAST_SLACK, GY = 0.03, 0.001, 0.01
RANGES = {
    ("Target", "min"): (35, 50),
    ("Target", "max"): (45, 65),
    ("Left", "max"): (10, 45),
    ("Left", "max_mean"): (5, 25),
    ("Right", "max"): (10, 45),
    ("Right", "max_mean"): (3, 15),
    ("Back", "max"): (10, 45),
    ("Back", "max_mean"): (2, 12),
}
HARD = [("Target", "min_mean", 40.0)]


class Linear:
    """Each goal is (structure, key, dose). Its figure is negated if it is to be high."""

    def __init__(self, case, error=0.0):
        self.dose, self.error = FRACTIONS * case.dose.toarray(), error
        self.voxels = {own.name: own.voxels for own in case.structures}

    def rows(self, goal, r=0.0):
        own = self.dose[self.voxels[goal[0]]]
        own = own.mean(axis=0, keepdims=True) if goal[1].endswith("mean") else own
        return (sign(goal) + r * self.error) * own

    def figure(self, goal, w, r=0.0):
        return (self.rows(goal, r) @ w).max()

    def least(self, goal, held, r=0.0):
        """The best figure under the limits that are held; None if they conflict."""
        blocks = [(self.rows(goal, r), -1.0, 0.0)]
        blocks += [(self.rows(other, r), 0.0, limit) for other, limit in held.items()]
        rows = np.vstack([np.c_[own, np.full(len(own), t)] for own, t, _ in blocks])
        limits = np.concatenate([np.full(len(own), limit) for own, _, limit in blocks])
        cost = np.r_[np.zeros(rows.shape[1] - 1), 1.0]
        box = [(0, None)] * (len(cost) - 1) + [(-1000, None)]
        return linprog(cost, rows, limits, bounds=box).fun

    def admits(self, goals, r=0.0):
        return self.least(goals[0], as_held(goals), r) is not None


def sign(goal):
    return -1 if goal[1].startswith("min") else 1


def as_held(goals):
    return {goal: sign(goal) * goal[2] for goal in goals}


def sheet(ranked, hard=HARD, ranks=None, **more):
    tables = [{"structure": name, key: dose} for name, key, dose in [*hard, *ranked]]
    for table, rank in zip(tables[len(hard) :], ranks or itertools.count(1), strict=False):
        table["rank"] = rank
    return Protocol(constraints=tables, **more)


def drawn(seed, count=5):
    rng = np.random.default_rng(seed)
    kinds = [list(RANGES)[k] for k in rng.permutation(len(RANGES))[:count]]
    return [(*kind, round(rng.uniform(*RANGES[kind]), 1)) for kind in kinds]


def wish_list(linear, ranked):
    """The goals that are met, and the limit that each is held to at the end."""
    held, met = as_held(HARD), []
    for goal in ranked:
        best = linear.least(goal, held)
        met += [goal] * (best <= sign(goal) * goal[2])
        held[goal] = sign(goal) * goal[2] if goal in met else best + SLACK * abs(best)
    organs = [goal for goal in met if goal[0] != "Target"]
    for goal in organs:
        slack = LAST_SLACK if goal == organs[-1] else SLACK
        held[goal] = min(held[goal], (1 + slack) * linear.least(goal, held))
    return met, held


@pytest.mark.parametrize("seed", range(16))
def test_one_goal_in_each_rank_agrees_with_a_sequence_of_highs_solves(seed):
    case, ranked = random_case(seed, 20), drawn(seed)
    plan, linear = optimize(case, sheet(ranked)), Linear(case)
    met, held = wish_list(linear, ranked)
    statuses = dict(zip([*HARD, *ranked], plan.goals(), strict=True))
    assert [goal for goal in ranked if statuses[goal].met[1]] == met
    for goal, limit in held.items():
        assert linear.figure(goal, plan.w) <= limit + GY
        assert sign(goal) * statuses[goal].nominal == pytest.approx(linear.figure(goal, plan.w))
    for goal in set(ranked) - set(met):
        assert "Proved" in statuses[goal].obstacle


def test_those_cases_have_goals_of_both_fates():
    counts = [len(wish_list(Linear(random_case(s, 20)), drawn(s))[0]) for s in range(16)]
    assert sum(0 < count < 5 for count in counts) >= 10


@pytest.mark.parametrize("seed", range(8))
def test_within_a_rank_as_many_are_met_as_brute_force_finds(seed):
    case, ranked = random_case(seed, 20), drawn(seed, 6)
    plan, linear = optimize(case, sheet(ranked, ranks=[1] * 6)), Linear(case)
    sets = (own for size in range(6, -1, -1) for own in itertools.combinations(ranked, size))
    most = next(own for own in sets if linear.admits([*HARD, *own]))
    assert sum(linear.figure(g, plan.w) <= sign(g) * g[2] + 1e-6 for g in ranked) == len(most)


def test_what_is_in_the_way_is_named_and_nothing_else():
    ranked = [("Back", "max", 200.0), ("Target", "min", 40.0), ("Left", "max", 5.0)]
    plan = optimize(random_case(0, 20), sheet(ranked, hard=[]))
    assert [goal.obstacle is None for goal in plan.goals()] == [True, True, False]
    assert plan.goals()[2].obstacle.startswith("In its way: Target min >= 40 Gy. Proved")
    assert plan.limiting_bound() is None


def conflict_of_r():
    """A case in which the organ's goal can be met with no error, and not at r = 1."""
    case, above = random_case(0, 20), [("Target", "min", 40.0)]
    linear, organ = Linear(case, 0.05), ("Left", "max_mean", 0.0)
    ends = [linear.least(organ, as_held(above), r) for r in (0, 1)]
    return case, linear, [*above, (*organ[:2], round(np.mean(ends), 3))]


def test_robustness_comes_before_the_ranks_below_it():
    case, linear, ranked = conflict_of_r()
    plan = optimize(case, sheet(ranked, [], [1, 3], uncertainty={"relative": 0.05, "rank": 2}))
    assert plan.r == 1 and [goal.met[1] for goal in plan.goals()] == [True, False]
    assert linear.figure(ranked[0], plan.w, 1) <= -40 + 1e-6


def test_robustness_comes_after_the_ranks_above_it():
    case, linear, ranked = conflict_of_r()
    plan = optimize(case, sheet(ranked, [], uncertainty={"relative": 0.05, "rank": 3}))
    assert linear.admits(ranked, plan.r) and not linear.admits(ranked, 1.1 * plan.r)
    assert all(linear.figure(g, plan.w, plan.r) <= sign(g) * g[2] + 1e-6 for g in ranked)
    assert "Left mean" in plan.scorecard().short_of_r


def test_a_robustness_that_is_asked_for_stays_hard():
    case, _, ranked = conflict_of_r()
    protocol = sheet(ranked, [], uncertainty={"relative": 0.05, "rank": 3})
    plan = optimize(case, protocol, robustness=1)
    assert plan.r == 1 and [goal.met[1] for goal in plan.goals()] == [True, False]
    with pytest.raises(InfeasibleError):
        optimize(
            case, sheet([("Back", "max", 99)], ranked, uncertainty={"relative": 0.05}), robustness=1
        )


@pytest.mark.parametrize("with_rank", [False, True])
def test_hard_bounds_that_conflict_get_a_small_way_out_that_works(with_rank):
    case = random_case(0, 20)
    hard = [("Back", "max", 200.0), ("Target", "min", 40.0), ("Target", "min_mean", 42.0)]
    hard.append(("Left", "max", 5.0))
    with pytest.raises(InfeasibleError, match="In the way: Left max <= 5 Gy") as caught:
        optimize(
            case,
            sheet(
                [("Right", "max", 1.0)] * with_rank,
                hard,
                objectives=[{"structure": "Body", "minimize": "mean"}],
            ),
        )
    assert [goal.met[1] for goal in caught.value.goals] == [True, True, True, False]
    more = float(str(caught.value).split("loosen its dose by ")[1].split()[0])
    assert Linear(case).admits([*hard[:3], ("Left", "max", 5 + more)])
    assert not Linear(case).admits([*hard[:3], ("Left", "max", 5 + 0.95 * more)])


@pytest.mark.parametrize("rank", [0, -1, 1.5, "first", True])
def test_a_rank_is_a_whole_number_from_1(rank):
    with pytest.raises(InputError, match="rank"):
        Protocol(constraints=[{"structure": "Left", "max": 5, "rank": rank}])
