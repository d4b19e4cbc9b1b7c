"""A few seeded cases have no fault; the draws cover all goals; and the judge can find a fault."""

import importlib
import logging
import warnings
from collections import Counter
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pytest

from matrad_invrob import InfeasibleError, InputError, InvRobWarning, SolverError, optimize

pytestmark = pytest.mark.filterwarnings("ignore::matrad_invrob.InvRobWarning")

ONCE_FAULTY = [
    35,
    40,
    75,
    119,
    187,
    244,
    262,
    408,
    640,
    724,
    881,
]  # each showed another kind of fault
MINIMISED = {
    *("max", "mean", "overdose", "underdose", "hottest", "eud", "D", "V"),
    *("rms_deviation", "rms_overdose", "rms_underdose", "dvh_overdose", "dvh_underdose"),
    *("mean_distance", "eud_distance"),
}
MAXIMISED = {"min", "mean", "coldest", "eud", "D", "V"}
MARKS = {"none", "OWC", "COWC", "STOCH", "PROB", "EXPECTED", "VWWC", "VWWC_INV"}
OBJECTIVE_CLASSES = {
    *("SquaredDeviation", "SquaredOverdosing", "SquaredUnderdosing"),
    *("MeanDose", "EUD", "MinDVH", "MaxDVH"),
}
CONSTRAINT_CLASSES = {
    *("MinMaxDose", "MinMaxMeanDose", "MinMaxEUD", "MinMaxDVH"),
    "DoseConstraintFromObjective",
}


@pytest.fixture(scope="module")
def bench():
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
        names = "stalls", "seeded.steps", "seeded.judging"
        yield SimpleNamespace(**{n.split(".")[-1]: importlib.import_module(n) for n in names})


@pytest.fixture(scope="module")
def convex(bench):
    """The first convex case that asks for dose with a bound, and whose reference plan is valid."""
    for drawn in map(bench.stalls.draw, range(500)):
        task, r = drawn.optimum_task()
        goals = (*task.bounds, *task.objectives)
        is_plain = all(goal.mark == "none" and goal.meant.measure != "eud" for goal in goals)
        has_floor = any(not bound.upper for bound in task.bounds)
        is_valid = task.room(drawn.reference, r) > 0.1
        if is_plain and has_floor and is_valid and task.are_convex(goals, r):
            return drawn, optimize(drawn.case, drawn.protocol, robustness=drawn.robustness)
    raise AssertionError("no such case is drawn")


def kinds(outcome):
    return {fault.cause.partition(":")[0] for fault in outcome.faults}


@pytest.mark.parametrize("seed", [*range(12), *ONCE_FAULTY])
def test_a_seeded_case_has_no_fault(bench, seed):
    assert not "\n".join(map(str, bench.stalls.run(seed).faults))


def test_the_draws_cover_all_measures_classes_marks_and_errors(bench):
    draws = [bench.stalls.draw(seed) for seed in range(500)]
    written = [drawn for drawn in draws if not drawn.protocol.goals]
    axes = [axis for drawn in written for axis in drawn.axes]
    bounds = [bound for drawn in written for bound in drawn.bounds]
    wishes = {(word, True) for word in MINIMISED} | {(word, False) for word in MAXIMISED}
    for is_sum in (False, True):
        goals = [goal for axis in axes if (len(axis) > 1) == is_sum for goal in axis]
        assert {(g.measure, g.upper) for g in goals} == wishes | {("squared_mean_distance", True)}
        assert {goal.mark for goal in goals} == MARKS
    assert {(bound.measure, bound.upper) for bound in bounds} == wishes
    assert {bound.mark for bound in bounds} == MARKS - {"COWC", "STOCH"}
    assert len({(b.upper, b.is_convex) for b in bounds if b.measure == "eud"}) == 4
    for key in ("delta", "nominal", "tail_means"):
        assert any(getattr(bound, key) for bound in bounds)

    def names(goals):
        return {goal.class_name.partition("matRad_")[2] for goal in goals}

    stored = [goal for drawn in draws for own in drawn.case.structures for goal in own.goals]
    assert names(stored) == OBJECTIVE_CLASSES | CONSTRAINT_CLASSES
    assert names(goal.objective for goal in stored if goal.objective) == OBJECTIVE_CLASSES
    assert {goal.robustness for goal in stored} == MARKS - {"EXPECTED"}

    errors = [drawn.protocol.uncertainty for drawn in draws]
    assert {own.scenarios for own in errors} == {None, "each", "hull"}
    for key in ("relative", "relative_by_structure", "lower", "upper", "shift_mm"):
        assert any(getattr(own, key) for own in errors)
    assert len({(drawn.errors, drawn.protocol.goals) for drawn in draws}) == 7 * 2
    assert {drawn.case.modality for drawn in draws} == {"photons", "protons"}
    assert {drawn.case.ct_grid is drawn.case.dose_grid for drawn in draws} == {True, False}


@pytest.mark.parametrize(
    ("spoil", "expected"),
    [
        (lambda plan: {}, set()),
        (lambda plan: {"w": 0.01 * plan.w}, {"broken bound"}),
        (lambda plan: {"w": -plan.w}, {"bad plan"}),
        (lambda plan: {"value": plan.value + 1 + abs(plan.value)}, {"false value"}),
        (lambda plan: {"lower_bound": plan.value + 1 + abs(plan.value)}, {"false lower bound"}),
        (lambda plan: {"lower_bound": None}, {"no proof"}),
        (lambda plan: {"stopped_by": "solver"}, {"stall"}),
    ],
)
def test_a_spoilt_optimum_is_caught(bench, convex, monkeypatch, spoil, expected):
    drawn, plan = convex
    monkeypatch.setattr(bench.steps, "optimize", lambda *_, **__: replace(plan, **spoil(plan)))
    found = kinds(bench.stalls.run(drawn.seed, ["optimize"]))
    assert found >= expected and bool(found) == bool(expected)


def test_a_valid_plan_that_is_not_the_best_is_caught(bench, convex, monkeypatch):
    drawn, plan = convex
    monkeypatch.setattr(bench.steps, "optimize", lambda *_, **__: replace(plan, w=drawn.reference))
    found = kinds(bench.stalls.run(drawn.seed, ["optimize"]))
    assert "not optimal" in found and "broken bound" not in found


def test_the_figures_of_another_plan_are_caught(bench, convex):
    drawn, plan = convex
    task, _ = drawn.optimum_task()
    assert list(bench.judging.false_figures(task, 0.999 * plan.w, plan.r, plan.goals()))


@pytest.mark.parametrize(
    ("error", "kind"),
    [
        (InfeasibleError("a plan was not found"), "false refusal"),
        (InputError("no such key"), "InputError"),
        (SolverError("no answer"), "SolverError"),
        (ZeroDivisionError(), "crash"),
    ],
)
def test_an_error_on_a_feasible_case_fails_the_run(bench, convex, monkeypatch, capsys, error, kind):
    def fail(*_, **__):
        warnings.warn("Stopped early: so it is", InvRobWarning, stacklevel=1)
        raise error

    seed = convex[0].seed
    monkeypatch.setattr(bench.steps, "compute_front", fail)
    assert bench.stalls.main(["--seeds", str(seed), "--steps", "front"]) == 1
    printed = capsys.readouterr().out
    assert f"seed {seed}, front: {kind}:" in printed and "front: stall:" in printed


def test_fallbacks_are_counted_by_back_end(bench):
    with bench.steps.counting_solves(counts := Counter()):
        for message in ("solve 1", "restart", "fallback clarabel: no progress", "solve 2"):
            logging.getLogger("matrad_invrob.solvers").debug(message)
    assert counts == {"solves": 2, "restarts": 1, "fallbacks": 1, "fallbacks to clarabel": 1}
