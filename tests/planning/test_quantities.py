"""Goals on other quantities than one linear dose, judged by dense formulas and by other solvers."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import scipy.io
import scipy.optimize
from scipy import sparse

from matrad_invrob import (
    Constraint,
    InfeasibleError,
    InputError,
    Protocol,
    assess,
    compute_front,
    load_case,
    load_front,
    load_plan,
    load_protocol,
    optimize,
)
from matrad_invrob.goals.radiobiology import LET
from matrad_invrob.program.products import Products
from matrad_invrob.study.plans.bounded import with_constraints
from matrad_invrob.study.plans.mending import valid_blend
from matrad_invrob.views.biology import maps_of
from matrad_invrob.views.pages.contents import plan_page
from tests.support.ball import twenty_five, with_scenarios
from tests.support.beam_case import FRACTIONS, SHAPE, VOXELS, Phantom, figure
from tests.support.ion_case import ALPHA, BETA, IonPhantom
from tests.support.workspaces import goal as stored_goal

pytestmark = pytest.mark.filterwarnings("ignore::matrad_invrob.InvRobWarning")

IONS, PHOTONS = IonPhantom(), Phantom()
PTV, ORGAN, BODY = VOXELS.values()
SPARING = [{"structure": "Organ", "minimize": "mean"}]
WINDOW = [{"structure": "PTV", "min": 45}, {"structure": "Body", "max": 62}]
ERRORS = {"relative": {"relative": 0.03}, "scenarios": {"scenarios": "each"}}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("quantities")


@pytest.fixture(scope="module")
def case(folder):
    return load_case(IONS.save(folder / "mcn.mat"))


@pytest.fixture(scope="module")
def constant(folder):
    return load_case(IonPhantom("constRBE").save(folder / "constant.mat"))


@pytest.fixture(scope="module")
def photons(folder):
    return load_case(PHOTONS.save(folder / "photons.mat"))


def miss(w, r, errors):
    doses = IONS.extremes("rbe_weighted", w, r, errors)
    return max(45 - doses[:, PTV].min(), doses[:, BODY].max() - 62)


def planned(case, *more, r=0.0, **keys):
    keys = {"objectives": SPARING, "uncertainty": {}} | keys
    return optimize(case, Protocol(constraints=[*WINDOW, *more], **keys), robustness=r)


@pytest.mark.parametrize(
    "word", ["physical", "rbe_weighted", "effect", "bed", "eqd2", "let_x_dose"]
)
def test_each_quantity_has_its_formula_and_its_unit(case, word):
    w = np.random.default_rng(1).uniform(0, 2, IONS.dose.shape[1])
    goals = [{"structure": "Organ", "minimize": k, "quantity": word} for k in ("mean", "max")]
    found = assess(case, Protocol(objectives=goals, constraints=WINDOW, uncertainty={}), w)
    doses = IONS.quantity(word, w)[ORGAN]
    assert found.objectives == pytest.approx([doses.mean(), doses.max()], rel=1e-9)
    assert set(found.objective_units) == {{"effect": "", "let_x_dose": "Gy keV/um"}.get(word, "Gy")}


def test_the_optimum_is_that_of_a_general_solver(case):
    plan = planned(case)

    def room(w):
        dose = IONS.quantity("rbe_weighted", w)
        return np.r_[dose[PTV] - 45, 62 - dose[near]]

    near = np.flatnonzero(IONS.quantity("rbe_weighted", plan.w) > 40)
    dose, _, alpha, root = IONS.matrices()

    def slopes(w):
        effect = alpha @ w + (root @ w) ** 2
        rows = alpha + 2 * (root @ w)[:, None] * root
        return FRACTIONS * rows / np.sqrt(ALPHA**2 + 4 * BETA * effect)[:, None]

    theirs = scipy.optimize.minimize(
        lambda w: IONS.quantity("rbe_weighted", w)[ORGAN].mean(),
        plan.w * 1.05 + 0.01,
        jac=lambda w: slopes(w)[ORGAN].mean(axis=0),
        method="SLSQP",
        bounds=[(0, None)] * dose.shape[1],
        constraints={
            "type": "ineq",
            "fun": room,
            "jac": lambda w: np.r_[slopes(w)[PTV], -slopes(w)[near]],
        },
        options={"maxiter": 40},
    )
    assert miss(plan.w, 0, {}) < 1e-6 and room(theirs.x).min() > -1e-3
    assert plan.objectives[0] == pytest.approx(theirs.fun, rel=3e-3)
    assert "tangents of the RBE-weighted dose" in plan.gap_scope and " Gy " in plan.gap_scope


@pytest.mark.parametrize("errors", ERRORS.values(), ids=ERRORS)
def test_fronts_and_mixes_hold_by_the_true_dose(case, errors, tmp_path):
    goals = [*SPARING, {"structure": "Organ", "minimize": "max", "quantity": "let_x_dose"}]
    protocol = Protocol(objectives=goals, constraints=WINDOW, uncertainty=errors)
    compute_front(case, protocol, tolerance=0.2).save(tmp_path / "front.mat")
    front, rng = load_front(tmp_path / "front.mat"), np.random.default_rng(2)
    assert front.gap <= 0.2 and front.r.max() > 0.3 and "up to 0 Gy" not in front.gap_scope
    assert max(miss(w, r, errors) for w, r in zip(front.w.T, front.r, strict=True)) < 1e-6
    for level in rng.uniform(0, front.r.max(), 3):
        plan = front.pick(level)
        assert plan.r >= level - 1e-9 and miss(plan.w, plan.r, errors) < 1e-6
    nominal = front.w[:, front.r < 1e-3]
    for w in (0.99 * nominal[:, 0], nominal @ rng.dirichlet(np.ones(nominal.shape[1]))):
        blend = valid_blend(front._problem.program, w, 0.0, front.w, front.r)
        assert miss(blend.x, 0, errors) < 1e-6
    assert front._problem.program.violation(Products(0.99 * nominal[:, 0]), 0.0) > 0


@pytest.mark.parametrize(
    "errors",
    [{"scenarios": "hull"}, {"scenarios": "each", "relative": 0.01}],
    ids=["hull", "both"],
)
def test_other_errors_cost_dose_and_hold_with_none(case, errors):
    plan = planned(case, r=0.3, uncertainty=errors)
    assert plan.r >= 0.3 and miss(plan.w, 0, {}) < -0.05


def test_a_sheet_and_its_spots_keep_dose_volume_goals_on_the_true_dose(case):
    sheet = [
        {"structure": "PTV", "dose_volume": "D95 >= 48", "rank": 1},
        {"structure": "Organ", "dose_volume": "D50 <= 40", "quantity": "eqd2", "rank": 2},
        {"structure": "Organ", "max_mean": 1, "rank": 3},
    ]
    plan = optimize(case, Protocol(targets={"PTV": 50}, constraints=sheet), tolerance=0.02)
    assert "not proved" in plan.goals()[2].obstacle
    for own in (plan, plan.deliver(min_weight=0.02 * plan.w.max())):
        assert figure("D95", IONS.quantity("rbe_weighted", own.w)[PTV]) >= 48 - 1e-6
        assert figure("D50", IONS.quantity("eqd2", own.w)[ORGAN]) <= 40 + 1e-6


def test_a_plan_at_a_constant_rbe_is_bounded_under_mcnamaras_model(constant):
    free = IONS.quantity("rbe_weighted", planned(constant).w)[ORGAN].max()
    plan = planned(constant, {"structure": "Organ", "max": free - 1, "rbe_model": "mcnamara"})
    assert 1.1 * IONS.quantity("physical", plan.w)[PTV].min() == pytest.approx(45, abs=0.05)
    assert free - 1.05 < IONS.quantity("rbe_weighted", plan.w)[ORGAN].max() <= free - 1 + 1e-6


def test_a_bound_on_the_let_binds_and_is_shown_as_the_let(case):
    limit = round(IONS.quantity("let", planned(case).w)[PTV].max() - 0.5, 2)
    plan = planned(case, {"structure": "PTV", "max": limit, "quantity": "let"})
    status, true = plan.goals()[-1], IONS.quantity("let", plan.w)[PTV].max()
    assert limit - 0.05 < true <= limit and status.figures[0] == pytest.approx(true)
    assert status.unit == "keV/um" and status.label.endswith(f"{limit:g} keV/um")


def test_the_worst_let_that_is_shown_is_that_of_all_errors(tmp_path):
    errors = twenty_five(2, 2)
    path = with_scenarios(tmp_path / "a.mat", IONS, errors, lambda own, e: own.matrix(e[:3]))
    lets = [sparse.csr_array(IONS.matrices(e[:3])[1]) for e in np.r_[np.zeros((1, 4)), errors]]
    case = load_case(path)
    moved = (replace(s, biology={LET: m}) for s, m in zip(case.scenarios, lets[1:], strict=True))
    case = replace(case, biology={LET: lets[0]}, scenarios=tuple(moved))
    bound = {"structure": "PTV", "max": 20, "quantity": "let"}
    plan = planned(case, bound, r=0.5, uncertainty={"setup_mm": 2})
    worst = plan.goals()[-1].figures[1]
    for limit, holds in [(worst + 0.002, True), (worst - 0.002, False)]:
        tighter = with_constraints(plan._problem, [Constraint(**bound | {"max": limit})])
        assert tighter.program.admits(plan.w, plan.r) == holds


def test_each_field_can_cover_the_target_by_itself(constant):
    plan = planned(constant, *({"structure": "PTV", "min": 15, "beam": k} for k in (1, 2)))
    for beam in (0, 1):
        own = plan.w * (IONS.beamlets[:, 0] == beam)
        assert 1.1 * IONS.quantity("physical", own)[PTV].min() >= 15 - 1e-6


def test_a_convex_goal_on_the_eqd2_of_photons_has_its_whole_proof(photons):
    goals = [SPARING[0] | {"quantity": "eqd2", "alpha_beta": 3}]
    plan = planned(photons, objectives=goals)
    w = cp.Variable(len(plan.w), nonneg=True)
    dose = PHOTONS.dose @ w
    eqd2 = (dose[ORGAN] + cp.square(dose[ORGAN]) / FRACTIONS / 3) / (1 + 2 / 3)
    best = cp.Problem(cp.Minimize(cp.mean(eqd2)), [dose[PTV] >= 45, dose[BODY] <= 62]).solve(
        "CLARABEL"
    )
    assert plan.lower_bound * FRACTIONS <= best + 1e-6 <= plan.objectives[0] + 2e-6 <= 1.003 * best
    assert plan.gap_scope == ""


@pytest.mark.parametrize("errors", [{}, {"relative": 0.03}, {"setup_mm": 1.0}], ids=str)
def test_the_background_counts_where_a_goal_says_so(photons, errors, tmp_path):
    before = np.zeros(np.prod(SHAPE))
    before[ORGAN] = np.linspace(0, 12, len(ORGAN)).round(1)
    scipy.io.savemat(tmp_path / "Jane Doe.mat", {"dose": before.reshape(SHAPE, order="F")})
    goals = [
        {"structure": "Organ", "max": 52, "background": True},
        {"structure": "Organ", "max": 60, "background": True, "quantity": "eqd2", "alpha_beta": 3},
    ]
    goals.insert(0, {"structure": "Organ", "max_mean": 40, "background": True})
    given = {"dose": "Jane Doe.mat", "fractions": 2}
    text = Protocol(
        objectives=SPARING, constraints=WINDOW + goals, uncertainty=errors, background=given
    )
    (tmp_path / "boost.toml").write_text(text.to_toml())
    optimize(photons, load_protocol(tmp_path / "boost.toml"), robustness=0.5).save(
        tmp_path / "p.mat"
    )
    (tmp_path / "Jane Doe.mat").unlink()
    plan = load_plan(tmp_path / "p.mat")
    now, then = (PHOTONS.dose @ plan.w)[ORGAN], before[ORGAN]
    eqd2 = sum(d * (3 + d / n) / 5 for d, n in [(now, FRACTIONS), (then, 2)])
    mean, total, biological = plan.goals()[-3:]
    assert mean.nominal == pytest.approx((now + then).mean())
    assert (total.nominal, biological.nominal) == pytest.approx([(now + then).max(), eqd2.max()])
    assert total.nominal <= total.worst <= 52 + 1e-6 and biological.worst <= 60 + 1e-6
    assert (
        plan.objectives[0] == pytest.approx(now.mean())
        and "Jane" not in plan._problem.protocol.to_toml()
    )
    if "relative" in errors:
        assert total.worst == pytest.approx(((1 + 0.03 * plan.r) * now + then).max())


def test_a_plan_as_background_adds_its_dose(photons, tmp_path):
    (first := planned(photons)).save(tmp_path / "first.mat")
    goal = {"structure": "Organ", "max_mean": 99, "background": True}
    second = planned(photons, goal, background={"dose": tmp_path / "first.mat"})
    both = (PHOTONS.dose @ (first.w + second.w))[ORGAN].mean()
    assert second.goals()[-1].nominal == pytest.approx(both, rel=1e-6)


def test_a_background_beyond_a_bound_leaves_no_plan(photons, tmp_path):
    planned(photons).save(tmp_path / "first.mat")
    with pytest.raises(InfeasibleError, match=r"PTV dose \(with background\)"):
        goal = {"structure": "PTV", "max": 80, "background": True}
        planned(photons, goal, background={"dose": str(tmp_path / "first.mat")})


@pytest.mark.parametrize(
    ("without", "goal", "words"),
    [
        (["mLETDose"], {"quantity": "let_x_dose"}, "calcLET"),
        (["mLETDose"], {"rbe_model": "wedenberg"}, "calcLET"),
        (["mAlphaDose"], {}, "needs dij.mAlphaDose.*bioModel"),
        ([], {"quantity": "bed", "alpha_beta": 10}, "Compute dij again"),
        ([], {"beam": 3}, "has 2 beams"),
        ([], {"background": True}, r"\[background\]"),
        ([], {"quantity": "let", "max_mean": 3}, "only the bounds max and min"),
    ],
)
def test_what_is_lacking_is_named(tmp_path, without, goal, words):
    case = load_case(IONS.save(tmp_path / "case.mat", without=without))
    with pytest.raises(InputError, match=words):
        planned(case, {"structure": "Organ", "max": 60} | goal)


def test_a_plan_belongs_to_its_biological_matrices(case, tmp_path):
    planned(case).save(tmp_path / "plan.mat")
    with pytest.raises(InputError, match="checksum"):
        load_plan(tmp_path / "plan.mat", IONS.save(tmp_path / "other.mat", without=["mLETDose"]))


def test_the_report_shows_the_let_and_the_rbe(constant):
    plan = planned(constant)
    let, rbe = (own.of(plan._problem, plan.w, True) for own in maps_of(plan._problem))
    dose, weighted = (IONS.quantity(word, plan.w)[PTV] for word in ("physical", "rbe_weighted"))
    assert let == pytest.approx(IONS.quantity("let", plan.w))
    assert rbe[PTV] == pytest.approx(weighted / dose)
    assert {"let", "rbe"} <= plan_page(plan).figures.keys()


def test_goals_in_gy_stay_so_where_pln_optimises_the_effect(tmp_path):
    goals = {"Organ": [stored_goal("DoseObjectives.matRad_MeanDose", 0.0, 1.0, penalty=1.0)]}
    case = load_case(IonPhantom(quantity="effect").save(tmp_path / "case.mat", goals))
    plan = optimize(case, Protocol(constraints=[own | {"whole": True} for own in WINDOW]))
    assert -0.1 < miss(plan.w, 0, {}) < 1e-6 and plan.objective_units == ("",)
    assert plan.objectives[0] == pytest.approx(IONS.quantity("effect", plan.w)[ORGAN].mean())
