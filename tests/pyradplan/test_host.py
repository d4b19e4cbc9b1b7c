"""Through pyRadPlan's own dose engine and our optimiser, judged by pyRadPlan's own result.

These need the "pyradplan" extra, which .ci/run installs in an environment of its own.
"""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from click.testing import CliRunner

from matrad_invrob import (
    InputError,
    InvRobWarning,
    compute_front,
    load_case,
    load_front,
    load_plan,
    optimize,
)
from matrad_invrob.cli import main
from matrad_invrob.patient.grids import Resampler
from matrad_invrob.protocol.file import parse_protocol

host = pytest.importorskip("pyRadPlan")
sitk = pytest.importorskip("SimpleITK")
ours = pytest.importorskip("matrad_invrob.pyradplan")
goals = pytest.importorskip("pyRadPlan.optimization.objectives")
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning:pyRadPlan")

SHAPE = (12, 26, 20)  # z, y, x; each of another length, so that swapped axes show
BOXES = {
    "Target": ("TARGET", np.s_[5:8, 10:16, 6:11]),
    "Organ": ("OAR", np.s_[4:9, 14:20, 13:16]),
    "Bone": ("OAR", np.s_[:, 5:9, 4:12]),
    "Ring": ("HELPER", np.s_[3:10, 7:19, 4:14]),
    "Body": ("EXTERNAL", np.s_[:, 1:, :]),
}
PROTOCOL = """
objective = [{ structure = "Organ", minimize = "mean" }, { structure = "Body", minimize = "mean" }]
constraint = [{ structure = "Target", min = 45 }, { structure = "Body", max = 60 }]
uncertainty = { relative = 0.04 }
"""


def patient(direction=None):
    image = sitk.GetImageFromArray(np.random.default_rng(0).uniform(-20, 20, SHAPE))
    image.SetSpacing((4, 3, 5))
    image.SetOrigin((-40, -35, -30))
    if direction is not None:
        image.SetDirection(direction)
    ct, vois = host.validate_ct(cube_hu=image), []
    for name, (kind, box) in BOXES.items():
        mask = np.zeros(SHAPE, np.uint8)
        mask[box] = 1
        vois.append(host.cst.create_voi(name=name, voi_type=kind, mask=mask, ct_image=ct))
    return ct, host.StructureSet(ct_image=ct, vois=vois)


def computed(pln, **engine):
    ct, cst = patient()
    pln.num_of_fractions = 20
    pln.prop_stf = {"gantry_angles": [0, 120, 240], "couch_angles": [0, 0, 0], "bixel_width": 8}
    pln.prop_dose_calc = {"dose_grid": {"resolution": {"x": 7, "y": 5, "z": 6}}, **engine}
    stf = host.generate_stf(ct, cst, pln)
    return ct, cst, stf, host.calc_dose_influence(ct, cst, stf, pln), pln


@pytest.fixture(scope="module")
def photons():
    return computed(host.PhotonPlan(machine="Generic"))


@pytest.fixture(scope="module")
def protons():
    return computed(host.IonPlan(radiation_mode="protons", machine="Generic"))


def solved(objects, **settings):
    *objects, pln = objects
    info, pln = {}, pln.model_copy(update={"prop_opt": {"problem": "invrob", **settings}})
    return host.fluence_optimization(*objects, pln, opt_info=info), info["result_info"]


def shown(dij, fluence):
    return sitk.GetArrayFromImage(dij.compute_result_ct_grid(fluence)["physical_dose"])


def with_objectives(objects, **objectives):
    ct, cst, *rest = objects
    vois = [v.model_copy(update={"objectives": objectives.get(v.name, [])}) for v in cst.vois]
    return ct, cst.model_copy(update={"vois": vois}), *rest


@pytest.mark.parametrize("modality", ["photons", "protons"])
def test_the_bounds_hold_in_pyradplans_own_result(modality, request, tmp_path):
    objects = request.getfixturevalue(modality)
    (tmp_path / "p.toml").write_text(PROTOCOL)
    fluence, info = solved(objects, protocol=str(tmp_path / "p.toml"), robustness=0.5)
    dose, plan = shown(objects[3], fluence), info["plan"]
    assert info["r"] >= 0.5 and info["front"].gap <= 0.04
    assert 45 - 1e-5 <= dose[BOXES["Target"][1]].min() * (1 - 0.04 * plan.r) <= 45.1
    assert dose[BOXES["Body"][1]].max() * (1 + 0.04 * plan.r) <= 60 + 1e-5
    assert dose[BOXES["Organ"][1]].mean() == pytest.approx(plan.objectives[0], abs=1e-6)


def test_carbon_keeps_its_bounds_in_pyradplans_weighted_dose():
    objects = computed(host.IonPlan(radiation_mode="carbon", machine="Generic"), calc_bio_dose=True)
    protocol = parse_protocol(
        PROTOCOL.replace("uncertainty = { relative = 0.04 }", "uncertainty = {}")
    )
    fluence, _ = solved(objects, protocol=protocol, tolerance=0.5)
    dose = sitk.GetArrayFromImage(objects[3].compute_result_ct_grid(fluence)["rbe_x_dose"])
    assert 45 - 1e-4 <= dose[BOXES["Target"][1]].min() <= 45.2


def test_a_setup_error_holds_when_pyradplan_moves_the_isocentre(photons):
    ct, cst, stf, _, pln = photons
    pln = pln.model_copy(update={"prop_dose_calc": {"dose_grid": ct.grid}})
    objects = ct, cst, stf, host.calc_dose_influence(ct, cst, stf, pln), pln
    protocol = parse_protocol(PROTOCOL + "beamlets = { smooth = true }", "p")
    settings = {"protocol": protocol._changed(uncertainty={}), "tolerance": 0.5, "robustness": 1}
    moved = stf.model_copy(deep=True)
    for beam in moved.beams:
        beam.iso_center = beam.iso_center + np.array([2, -1, 2])
    dij = host.calc_dose_influence(ct, cst, moved, pln)
    plain, robust = (solved(objects, **settings, **more)[0] for more in ({}, {"setup": 3}))
    target = BOXES["Target"][1]
    assert shown(dij, plain)[target].min() < 42 and shown(dij, robust)[target].min() > 44


@pytest.mark.parametrize("seed", range(24))
def test_any_dose_grid_shows_the_same_dose(photons, seed):
    """Also one that is cropped, finer than the CT, of its shape, or under a turned CT."""
    rng, (_, _, stf, dij, pln) = np.random.default_rng(seed), photons
    ct, cst = patient([0, -1, 0, 1, 0, 0, 0, 0, 1] if seed % 4 == 3 else None)
    grid = ct.grid.resample(rng.uniform(2.5, 11, 3) if seed % 2 else rng.integers(3, 9, 3) * 1.0)
    if seed % 3 == 0:
        grid = (ct.grid if seed % 6 == 0 else grid).model_copy()
        grid.origin = grid.origin + (
            rng.integers(-6, 7, 3) / 2 if seed % 12 else rng.uniform(-1, 1, 3)
        )
    matrix = sp.random(grid.num_voxels, dij.total_num_of_bixels, 0.05, "csc", rng=rng)
    stored = np.fromiter([matrix], object)
    dij = dij.model_copy(update={"dose_grid": grid, "ct_grid": ct.grid, "physical_dose": stored})
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The CT is turned")
        case = ours.case_from(ct, cst, stf, dij, pln)
    w = rng.random(matrix.shape[1])
    cube = Resampler(case.dose_grid, case.ct_grid).apply(case.dose @ w)
    theirs = shown(dij, w)
    np.testing.assert_allclose(cube, theirs.transpose(1, 2, 0).ravel("F"), atol=1e-9)
    for structure, (_, box) in zip(case.structures, BOXES.values(), strict=True):
        assert cube[structure.voxels].sum() == pytest.approx(theirs[box].sum())


@pytest.mark.filterwarnings("ignore::matrad_invrob.InvRobWarning")
@pytest.mark.parametrize("overlap", [True, False])
def test_with_no_protocol_its_own_objectives_count(photons, overlap):
    objects = with_objectives(
        photons,
        Target=[goals.SquaredDeviation(d_ref=50, priority=100), goals.SquaredUnderdosing(d_min=49)],
        Organ=[goals.MeanDose(f_diff="linear", priority=30), goals.EUD(k=0.25, priority=0.5)],
        Ring=[goals.SquaredOverdosing(d_max=30, priority=20), goals.MeanDose(d_ref=5)],
    )
    _, cst, _, dij, pln = objects
    cut = cst.apply_overlap_priorities() if overlap else cst

    def value(fluence):
        dose = shown(dij, fluence).ravel()
        each = ((g, dose[voi.indices_numpy]) for voi in cut.vois for g in voi.objectives)
        return sum(goal.priority * goal.compute_objective(own) for goal, own in each)

    fluence, info = solved(objects, apply_overlap=overlap)
    assert value(fluence) == pytest.approx(info["plan"].value * pln.num_of_fractions**2, rel=1e-7)
    settings = {"problem": "nonlin_fluence", "solver": "scipy", "apply_overlap": overlap}
    own = host.fluence_optimization(*objects[:4], pln.model_copy(update={"prop_opt": settings}))
    assert value(fluence) <= 1.001 * value(own)


def test_a_front_is_saved_and_opened_again(protons, tmp_path):
    protocol, file = parse_protocol(PROTOCOL), tmp_path / "front.mat"
    case = ours.case_from(*protons)
    compute_front(case, protocol, tolerance=0.3).save(file)
    first = load_front(file, ours.case_from(*protons)).pick(0.5)

    saved = ours.case_from(*protons, save_as=tmp_path / "case.mat")
    assert saved.checksum == case.checksum and np.array_equal(saved.ct, case.ct)
    load_front(file, saved).save(file)
    line = ["pick", str(file), "--robustness", "0.5", "--out", str(tmp_path / "plan.mat")]
    assert CliRunner().invoke(main, line).exit_code == 0
    plan = load_plan(tmp_path / "plan.mat")
    np.testing.assert_allclose(plan.w, first.w, atol=1e-9)
    dose = shown(protons[3], ours.fluence_of(plan))
    np.testing.assert_allclose(dose.transpose(1, 2, 0), plan.dose(), atol=1e-6)


@pytest.mark.parametrize("modality", ["photons", "protons"])
@pytest.mark.parametrize("is_saved", [False, True])
def test_the_case_knows_where_its_beamlets_lie(modality, is_saved, request, tmp_path):
    objects = request.getfixturevalue(modality)
    case = ours.case_from(*objects, save_as=tmp_path / "case.mat" if is_saved else None)
    assert len(case.beams) == 3, case.why_no_beams
    for number, (beam, theirs) in enumerate(zip(case.beams, objects[2].beams, strict=True)):
        spots = np.array([[*r.ray_pos_bev, s.energy] for r in theirs.rays for s in r.beamlets])
        assert np.array_equal(beam.columns, np.flatnonzero(objects[3].beam_num == number))
        assert np.array_equal(np.c_[beam.x, beam.z], spots[:, [0, 2]])
        assert (beam.gantry, beam.width) == (120 * number, 8)
        assert modality == "photons" or np.array_equal(beam.energy, spots[:, 3])


def test_what_cannot_be_done_is_refused_by_name(photons):
    with pytest.raises(InputError, match='Did you mean "robustness"'):
        solved(photons, robustnes=1)
    uniform = with_objectives(photons, Target=[goals.DoseUniformity(), goals.SquaredDeviation()])
    with pytest.raises(InputError, match="Dose Uniformity"):
        solved(uniform)
    with pytest.warns(InvRobWarning, match="solver of pyRadPlan's"):
        solved(uniform, protocol=parse_protocol(PROTOCOL), tolerance=0.5, solver="scipy")
    with pytest.raises(InputError, match="not on the CT grid of dij"):
        ours.case_from(*patient([-1, 0, 0, 0, 1, 0, 0, 0, 1]), *photons[2:])
    with pytest.raises(InputError, match="mAlphaDose"):
        solved(
            (*uniform[:4], host.IonPlan(radiation_mode="carbon")), protocol=parse_protocol(PROTOCOL)
        )


def test_pyradplans_stop_button_leaves_a_valid_plan(photons):
    *objects, pln = photons
    settings = {"problem": "invrob", "protocol": parse_protocol(PROTOCOL)}
    problem = host.optimization.problems.get_problem_from_pln(
        pln.model_copy(update={"prop_opt": settings})
    )
    reports = []
    problem.add_report_observer(reports.append)
    problem.set_cancel_check(lambda: any(r.message.startswith("3 plans") for r in reports))
    with pytest.warns(InvRobWarning, match="Interrupted"):
        fluence, info = problem.solve(*objects)
    assert info["front"].stopped_by == "interrupt"
    assert shown(objects[3], fluence)[BOXES["Target"][1]].min() >= 45 - 1e-5
    problem.set_cancel_check(lambda: True)
    with pytest.raises(host.core.ComputeCancelledError):
        problem.solve(*objects)


@pytest.mark.filterwarnings("ignore::matrad_invrob.InvRobWarning")
@pytest.mark.parametrize("modality", ["photons", "protons"])
def test_a_deliverable_plan_keeps_the_bounds_there_too(modality, request):
    objects = request.getfixturevalue(modality)
    _, info = solved(objects, protocol=parse_protocol(PROTOCOL), robustness=0.25, tolerance=0.3)
    if modality == "photons":
        plan = info["plan"].deliver(12)
        assert len(plan.segments.weight) <= 12
    else:
        plan = info["plan"].deliver(min_weight=(least := 0.1 * info["plan"].w.max()))
        assert plan.w[plan.w > 0].min() >= least * (1 - 1e-9)
    dose = shown(objects[3], ours.fluence_of(plan))
    assert dose[BOXES["Target"][1]].min() * (1 - 0.04 * plan.r) >= 45 - 1e-5
    assert dose[BOXES["Body"][1]].max() * (1 + 0.04 * plan.r) <= 60 + 1e-5


@pytest.mark.filterwarnings("ignore::matrad_invrob.InvRobWarning")
@pytest.mark.parametrize(
    ("mode", "overlap"), [("protons", True), ("protons", False), ("carbon", True)]
)
def test_its_exported_file_gives_the_plan_of_its_objects(mode, overlap, tmp_path):
    pln = host.IonPlan(radiation_mode=mode, machine="Generic")
    ct, cst, stf, dij, pln = with_objectives(
        computed(pln, dose_grid=patient()[0].grid, calc_bio_dose=mode == "carbon"),
        Target=[goals.SquaredDeviation(d_ref=50, priority=100)],
        Organ=[goals.MeanDose(f_diff="linear", priority=30), goals.EUD(k=0.25, priority=0.5)],
        Ring=[goals.MeanDose(d_ref=5)],
        Body=[goals.SquaredOverdosing(d_max=20, priority=20)],
    )
    pln.prop_opt, pln.prop_dose_calc = {"apply_overlap": overlap}, {}
    host.io.save_data(ct=ct, cst=cst, pln=pln, dij=dij, file_name=str(tmp_path / "case.mat"))
    cases = ours.case_from(ct, cst, stf, dij, pln), load_case(tmp_path / "case.mat")
    objects, file = (optimize(case, tolerance=1e-4) for case in cases)
    assert file.value == pytest.approx(objects.value, rel=1e-3)
    assert np.abs(file.dose("Target") - objects.dose("Target")).max() < 0.2
