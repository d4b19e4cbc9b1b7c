"""One plan for matRad's objective, against CVXPY and against matRad's formulas in plain NumPy."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import scipy.io
from click.testing import CliRunner

from matrad_invrob import (
    InfeasibleError,
    InputError,
    InvRobWarning,
    Protocol,
    compute_front,
    load_case,
    load_plan,
    optimize,
)
from matrad_invrob.cli import main
from matrad_invrob.matrad.goals.draft import draft_protocol
from matrad_invrob.patient.case import StoredGoal
from matrad_invrob.protocol.file import parse_protocol
from tests.support import small_case
from tests.support.curved_oracle import CurvedOracle
from tests.support.oracle import FRACTIONS, numbered, random_case, settings

pytestmark = pytest.mark.filterwarnings("ignore::matrad_invrob.InvRobWarning")

CHANCES = np.array([0.2, 0.1, 0.05])
GOALS = [
    {"structure": "Target", "minimize": "rms_deviation", "threshold": 50, "penalty": 80},
    {"structure": "Left", "minimize": "rms_overdose", "threshold": 10, "penalty": 10},
    {"structure": "Right", "minimize": "mean_distance", "threshold": 0, "penalty": 3},
    {"structure": "Back", "minimize": "eud_distance", "threshold": 0, "exponent": 4, "penalty": 2},
]
BOUNDS = [{"structure": "Body", "max": 58}]


def stored(kind, *parameters, **more):
    package = "DoseConstraints" if "MinMax" in kind or "Constraint" in kind else "DoseObjectives"
    return StoredGoal(f"{package}.matRad_{kind}", parameters, **more)


def case_with(seed=0, shifts=(0.4, -0.4), **goals):
    """Target is a target of priority 1, and the body comes last."""
    case = random_case(seed, shifts=shifts, coarse=seed % 2 == 1, probabilities=CHANCES)
    ranks = {"Target": {"kind": "TARGET", "priority": 1}, "Body": {"priority": 3}}
    structures = tuple(
        replace(s, goals=tuple(goals.get(s.name, ())), **ranks.get(s.name, {"priority": 2}))
        for s in case.structures
    )
    return replace(case, structures=structures)


def doses(case, w, name):
    """Scenarios x voxels, for the whole course."""
    oracle = CurvedOracle(case, settings([], [], {"scenarios": "each"}))
    return np.array([high for high, _ in oracle.doses(w, 1.0, name)])


def assert_near(plan, best):
    assert plan.lower_bound <= best * (1 + 1e-6) and best * (1 - 1e-6) <= plan.value
    assert plan.value - plan.lower_bound <= 1.01e-3 * plan.value


@pytest.mark.parametrize(("seed", "mark"), numbered(["none", "OWC", "COWC", "STOCH"] * 2))
def test_each_convex_mode_reaches_its_optimum(seed, mark):
    case, marked = case_with(seed), [goal | {"robustness": mark} for goal in GOALS[:3]]
    plan = optimize(case, Protocol(objectives=[*marked, GOALS[3]], constraints=BOUNDS))
    nominal = [bound | {"nominal": True} for bound in BOUNDS]
    oracle = CurvedOracle(case, settings(GOALS, nominal, {"scenarios": "each"}))

    def total(w):
        table = [[oracle.penalty(g, w, 1, own) for own in oracle.each(g, w, 1)] for g in GOALS]
        rows, last = cp.bmat(table[:3]), table[3][0]
        joined = {
            "none": cp.sum(rows[:, 0]),
            "OWC": cp.sum(cp.max(rows, axis=1)),
            "COWC": cp.max(cp.sum(rows, axis=0)),
            "STOCH": cp.sum(rows @ CHANCES),
        }
        return joined[mark] + last

    assert_near(plan, oracle.least(total, 1.0))
    assert plan.value == pytest.approx(total(cp.Constant(plan.w)).value, rel=1e-9)
    assert oracle.miss(plan.w, 1.0) <= 1e-6 and plan.r == (mark != "none")
    assert [label.split()[0] for label in plan.covered] == ["Target", "Left", "Right"][
        : 3 * int(plan.r)
    ]


@pytest.mark.parametrize(
    ("shifts", "given", "errors"),
    [
        ((), {}, {"relative": 0.02}),
        ((0.4, -0.4), {}, {"scenarios": "each"}),
        ((0.4, -0.4), {"uncertainty": {"relative": 0.1}}, {"relative": 0.1}),
    ],
)
def test_with_a_level_every_goal_counts_at_its_worst(shifts, given, errors):
    case = case_with(1, shifts)
    plan = optimize(case, Protocol(objectives=GOALS, constraints=BOUNDS, **given), robustness=0.6)
    oracle = CurvedOracle(case, settings(GOALS, BOUNDS, errors))
    assert_near(plan, oracle.least(lambda w: sum(oracle.penalty(g, w, 0.6) for g in GOALS), 0.6))
    assert plan.r == 0.6 and oracle.miss(plan.w, 0.6) <= 1e-6 and len(plan.covered) == 5


def test_voxelwise_and_probabilistic_goals_that_are_convex_are_proved():
    case = case_with(
        Target=[stored("SquaredUnderdosing", 50.0, penalty=50, robustness="VWWC")],
        Left=[stored("SquaredOverdosing", 10.0, penalty=5, robustness="VWWC")],
        Right=[stored("SquaredDeviation", 5.0, penalty=2, robustness="PROB")],
        Back=[stored("MeanDose", 0.0, 1.0, penalty=1, robustness="VWWC")],
    )
    oracle, share = CurvedOracle(case, settings([], [], {"scenarios": "each"})), CHANCES / 0.35

    def total(w):
        target, left, right, back = (
            cp.vstack([high for high, _ in oracle.doses(w, 1.0, name)]) / FRACTIONS
            for name in ("Target", "Left", "Right", "Back")
        )
        mean = share @ right
        variance = sum(p * cp.mean((right[s] - mean) ** 2) for s, p in enumerate(share))
        return (
            50 * cp.mean(cp.pos(5 - cp.min(target, axis=0)) ** 2)
            + 5 * cp.mean(cp.pos(cp.max(left, axis=0) - 1) ** 2)
            + 2 * (cp.mean((mean - 0.5) ** 2) + variance)
            + cp.mean(cp.max(back, axis=0))
        )

    assert_near(optimize(case), oracle.least(total, 1.0))


def matrad_dvh(dose, reference, volume, sign):
    edge = np.sort(dose)[::-1][max(1, int(np.ceil(volume / 100 * len(dose)))) - 1]
    counts = (sign * dose >= sign * reference) & (sign * dose <= sign * edge)
    return np.sum((dose[counts] - reference) ** 2) / len(dose)


LOCAL = [
    (stored("SquaredDeviation", 50.0, robustness="VWWC"), lambda d: np.mean((d.min(0) - 50) ** 2)),
    (
        stored("SquaredDeviation", 50.0, robustness="VWWC_INV"),
        lambda d: np.mean((d.max(0) - 50) ** 2),
    ),
    (stored("EUD", 50.0, 3.0), lambda d: (np.mean(d[0] ** 3) ** (1 / 3) - 50) ** 2),
    (stored("MinDVH", 50.0, 80.0), lambda d: matrad_dvh(d[0], 50, 80, -1)),
    (
        stored("MinDVH", 50.0, 80.0, robustness="OWC"),
        lambda d: max(matrad_dvh(s, 50, 80, -1) for s in d),
    ),
]


@pytest.mark.parametrize(("seed", "own"), numbered(LOCAL))
def test_other_goals_follow_the_formula_to_a_local_optimum(seed, own):
    goal, formula = own
    organs = {
        "Left": [stored("MaxDVH", 10.0, 30.0, penalty=5)],
        "Back": [stored("SquaredOverdosing", 5.0)],
    }
    case = case_with(seed, Target=[replace(goal, penalty=40)], **organs)

    def total(w):
        left, back = doses(case, w, "Left")[0], doses(case, w, "Back")[0]
        rest = 5 * matrad_dvh(left, 10, 30, 1) + np.mean(np.maximum(back - 5, 0) ** 2)
        return (40 * formula(doses(case, w, "Target")) + rest) / FRACTIONS**2

    with pytest.warns(InvRobWarning, match="local one, with no proof"):
        plan = optimize(case)
    assert plan.lower_bound is None and plan.value == pytest.approx(total(plan.w), rel=1e-5)
    steps = 0.02 * plan.w.mean() * np.r_[np.eye(12), -np.eye(12)]
    assert min(total(np.maximum(plan.w + step, 0)) for step in steps) >= 0.995 * plan.value


def test_bounds_that_are_not_convex_hold_as_marked_and_after_loading(tmp_path):
    target = [
        stored("SquaredUnderdosing", 60.0, penalty=10),
        stored("MinMaxDose", 0.0, 50.0, 1.0, robustness="VWWC"),
        stored("MinMaxEUD", 4.0, 40.0, np.inf),
    ]
    case = case_with(Target=target, Body=[stored("SquaredOverdosing", 0.0)])
    optimize(case).save(tmp_path / "plan.mat")
    plan = load_plan(tmp_path / "plan.mat", case)
    dose = doses(case, plan.w, "Target")
    assert 49.9 <= dose.min(axis=0).max() <= 50 + 1e-6 < dose.max() - 0.5
    assert np.mean(dose[0] ** 4) ** 0.25 >= 40 and plan.r == 1 and plan.lower_bound is None


def test_a_bounded_objective_counts_per_fraction():
    limit = stored(
        "DoseConstraintFromObjective", 0.03, 0.01, objective=stored("SquaredOverdosing", 10.0)
    )
    case = case_with(Target=[stored("SquaredDeviation", 50.0)], Left=[limit])
    left = doses(case, optimize(case).w, "Left")[0] / FRACTIONS
    assert 0.039 <= np.mean(np.maximum(left - 1, 0) ** 2) <= 0.04 + 1e-7


def test_what_matrad_skips_still_takes_voxels():
    goals = {"Target": [stored("SquaredDeviation", 50.0)], "Body": [stored("MeanDose", 0.0, 1.0)]}
    case = case_with(
        **goals, Left=[stored("MeanDose", 0.0, 1.0, penalty=0)], Back=[stored("MeanDose", 0.0, 1.0)]
    )
    case = replace(
        case,
        structures=tuple(
            replace(s, kind="IGNORED") if s.name == "Back" else s for s in case.structures
        ),
    )
    plan, voxels = optimize(case), {s.name: s.voxels for s in case.structures}
    dose = plan.dose().ravel("F") / FRACTIONS
    body = np.setdiff1d(voxels["Body"], np.r_[voxels["Target"], voxels["Left"], voxels["Back"]])
    assert plan.value == pytest.approx(
        np.mean((dose[voxels["Target"]] - 5) ** 2) + dose[body].mean()
    )
    assert plan.objective_names == ("Target", "Body")


def test_a_protocols_constraints_replace_those_of_cst():
    case = case_with(
        Target=[stored("SquaredDeviation", 50.0), stored("MinMaxDose", 0.0, 30.0, 1.0)]
    )
    assert optimize(case, Protocol(grid="ct")).dose("Target").max() == pytest.approx(30, abs=0.1)
    replaced = optimize(case, Protocol(constraints={"structure": "Target", "max": 40}))
    assert replaced.dose("Target").max() == pytest.approx(40, abs=0.1)


def test_goals_that_can_all_be_met_give_no_needless_dose():
    plan = optimize(case_with(Target=[stored("SquaredUnderdosing", 50.0)]))
    assert plan.value <= 1e-6 and plan.dose("Target").min() <= 51


def test_conflicts_and_bad_input_are_named():
    case = case_with(Target=[stored("MinMaxDose", 45.0, 47.0, 1.0)])
    with pytest.raises(InfeasibleError, match=r"at r = 1\. These conflict:\n  Target min >= 45"):
        optimize(case, robustness=1)
    with pytest.raises(InputError, match="cst has no objectives or constraints"):
        optimize(case_with())
    with pytest.raises(InputError, match=r'Target.*no robustness "worst"'):
        optimize(case_with(Target=[stored("SquaredDeviation", 50.0, robustness="worst")]))


def test_the_front_groups_the_goals_and_holds_the_marked_plan():
    case = case_with(
        Target=[
            stored("SquaredDeviation", 50.0, penalty=80, robustness="COWC"),
            stored("EUD", 50.0, -5.0),
        ],
        Left=[stored("SquaredOverdosing", 10.0, penalty=10, robustness="COWC")],
        Right=[stored("SquaredOverdosing", 10.0, penalty=10)],
        Body=[stored("SquaredOverdosing", 20.0, penalty=5)],
    )
    with pytest.warns(InvRobWarning, match=r"not convex: Target EUD\(-5\) distance from 50 Gy"):
        front = compute_front(case, Protocol(goals="matrad"), tolerance=0.2)
    assert (
        front.objective_names == ("Target", "Organs", "Body") and "factor of 5" in front.gap_scope
    )
    opened, own = front.pick(), optimize(case)
    assert opened.r == own.r == 1
    np.testing.assert_allclose(opened.objectives, own.objectives, rtol=0.03)
    (_, naive), *_, (_, robust) = front._price.figures["matRad's objective"]
    assert front._price.levels == [0, 0.25, 0.5, 1] and robust < naive

    drafted = parse_protocol(draft_protocol(case.structures, "case.mat", case))
    assert drafted.objectives == front.protocol.objectives
    assert [bound.label for bound in drafted.bounds()] == ["Body max <= 57.5 Gy"]


def test_the_command_writes_a_plan_that_opens_again(tmp_path):
    workspace, out = small_case.save_case(tmp_path / "case.mat"), tmp_path / "plan.mat"
    text = small_case.objective("PTV", minimize="rms deviation", threshold=50, penalty=100)
    (tmp_path / "p.toml").write_text(text + small_case.objective("Near", minimize="mean"))
    words = ["optimize", workspace, tmp_path / "p.toml", "--out", out, "--robustness", "0.5"]
    result = CliRunner().invoke(main, list(map(str, words)))
    assert result.exit_code == 0 and "proved to be at most" in result.output, result.output
    assert "These count with no error: Near mean" in result.output
    file, plan = scipy.io.loadmat(out), load_plan(out)
    dose = small_case.dose_matrix() @ file["w"].ravel()
    target = dose[small_case.VOXELS["PTV"]]
    worst = np.abs(target - 2.5) + 0.01 * target
    assert plan.value == pytest.approx(
        100 * np.mean(worst**2) + dose[small_case.VOXELS["Near"]].mean()
    )
    assert (file["r"].item(), file["value"].item()) == (plan.r, plan.value) and plan.r == 0.5


@pytest.mark.parametrize(("name", "best"), [("liver_protons", 2.90168), ("prostate", 5.07569)])
def test_the_reference_optima(shared, name, best):
    plan = optimize(load_case(shared / "cases" / f"{name}.mat"), Protocol(grid="dose"))
    assert plan.lower_bound <= best + 1e-5 and best - 1e-4 <= plan.value <= 1.002 * best
