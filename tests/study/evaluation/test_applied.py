"""``evaluate`` claims no error that was not applied, and computes the plan that it was given."""

from contextlib import contextmanager

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import sparse

from matrad_invrob import (
    InputError,
    InvRobWarning,
    MatRadSession,
    evaluate,
    load_case,
    load_evaluation,
    optimize,
)
from matrad_invrob.cli import main
from matrad_invrob.protocol.file import parse_protocol
from matrad_invrob.study.evaluation import doses
from tests.support.octave import STAND_IN, run_octave
from tests.support.small_case import SHAPE, VOXELS, protocol_text
from tests.support.spots import AXES, Formula, W, matrix, save_spots, true_dose, variables
from tests.support.workspaces import cell, save

pytestmark = pytest.mark.filterwarnings("ignore::matrad_invrob.errors.InvRobWarning")
PTV = VOXELS["PTV"]
ALONG_Y = {"sourcePoint": np.array([0, -1000.0, 0])}


class Faulty(Formula):
    """Takes these shares of the shift and of the two range errors, with some noise."""

    def __init__(self, shift=1, relative=1, absolute=1, noise=0.0):
        super().__init__()
        self.shares = {"shift": np.array(shift), "relative": relative, "absolute": absolute}
        self.noise, self.random = noise, np.random.default_rng(0)

    def _cube(self, files, request, quantity):
        taken = {name: share * request[name] for name, share in self.shares.items()}
        dose = super()._cube(files, request | taken, quantity)
        return dose * self.random.normal(1, self.noise, dose.shape)


@pytest.fixture(scope="module")
def workspace(tmp_path_factory):
    return save_spots(tmp_path_factory.mktemp("spots") / "spots.mat", **ALONG_Y)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"relative": 0}, "does not apply a range error:"),
        ({"absolute": 0}, "does not apply a range error in mm"),
        ({"relative": -1}, "wrong way round"),
        ({"shift": -1}, "against the shift"),
        ({"shift": 0}, 'did not apply the error "a shift across'),
    ],
)
def test_a_part_of_an_error_that_is_lost_beside_the_others_is_refused(workspace, fault, message):
    sizes = {"shift_mm": 3, "range_percent": 1, "range_mm": 0.5}
    with pytest.raises(InputError, match=message):
        evaluate(W, "axes", workspace=workspace, session=Faulty(**fault), **sizes)


def test_a_beamlet_that_shows_no_range_error_does_not_decide_alone(tmp_path):
    class Grazing(Formula):
        def _cube(self, files, request, quantity):
            deaf = {"relative": 0} if np.count_nonzero(request["w"]) == 1 else {}
            return super()._cube(files, request | deaf, quantity)

    one_beam = variables() | {"stf": {"totalNumOfBixels": 49.0} | ALONG_Y}
    path = save(tmp_path / "case.mat", one_beam)
    assert evaluate(W, "axes", range_percent=3, workspace=path, session=Grazing()).is_complete


def test_a_shift_that_is_ignored_is_refused_or_else_named(workspace):
    options = {"workspace": workspace, "shift_mm": 3}
    with pytest.raises(InputError, match='did not apply the error "shift 3, 0, 0 mm"'):
        evaluate(W, "axes", session=Faulty(shift=0), **options)
    with pytest.raises(InputError, match="against the shift"):
        evaluate(W, "axes", session=Faulty(shift=[1, 1, -1]), **options)
    with pytest.warns(InvRobWarning, match="hardly moves"):
        evaluate(W, "axes", session=Faulty(shift=0, noise=0.001), **options)


@pytest.mark.filterwarnings("error:.*hardly moves")
@pytest.mark.parametrize(
    "sizes",
    [{"shift_mm": 3}, {"shift_mm": 1e-14}, {"shift_mm": 0.6, "range_mm": 6}, {"shift_mm": 40}],
)
def test_shifts_along_the_beam_tiny_ones_and_large_ones_pass(workspace, sizes):
    session = Faulty(shift=[1, 0, 1])
    assert evaluate(W, "axes,diagonals", workspace=workspace, session=session, **sizes).is_complete


def test_matrad_is_kept_from_passing_over_the_error(octave, tmp_path):
    def run(settings):
        case = variables()
        case["pln"]["propDoseCalc"] = settings
        path = save(tmp_path / f"{len(list(tmp_path.iterdir()))}.mat", case)
        return evaluate(W, "axes", range_mm=2, workspace=path, session=matrad)

    with MatRadSession(STAND_IN, octave=octave, workers=1) as matrad:
        expected = np.max([true_dose(W, (0, 0, 0), 0, mm) for mm in (0, 2, -2)], axis=0)
        assert run({"multScen": "nomScen"}).dose_max.ravel("F") == pytest.approx(expected)
        with pytest.raises(InputError, match="does not apply a range error in mm"):
            run({"engine": "deaf"})
        with pytest.raises(InputError, match="MCsquare cannot apply a range error in mm"):
            run({"engine": "MCsquare"})


@pytest.mark.parametrize("told_by", ["dij", "pln"])
def test_a_plan_is_judged_on_the_ct_phase_that_it_was_made_for(octave, tmp_path, told_by):
    case = variables(scenarios=False)
    case["ct"]["cubeHU"] = cell(np.zeros(SHAPE), np.full(SHAPE, 500.0))
    case["cst"][0, 3] = cell(PTV[:, None] + 1.0, VOXELS["Near"][:, None] + 1.0)
    case["dij"]["physicalDose"] = cell(np.zeros((0, 0)), sparse.csc_array(matrix())).T
    if told_by == "pln":
        del case["dij"]
        case["pln"]["multScen"] = {"model": "nomScen", "ctScenProb": np.array([[2.0, 1]])}
    path, dose = save(tmp_path / "case.mat", case), 1.5 * true_dose(W)
    with MatRadSession(STAND_IN, octave=octave, workers=1) as matrad:
        found = evaluate(W, "none", workspace=path, goals="PTV min>=1", session=matrad)
        forward = matrad.calc_dose_forward(path, W)
    assert found.goals[0].figures == pytest.approx([dose[VOXELS["Near"]].min()])
    assert found.errors[0, 5] == 2 and found.ct.min() == 500
    assert forward.indicators["PTV"]["mean"] == pytest.approx(dose[VOXELS["Near"]].mean())


def test_a_random_model_without_its_errors_is_drawn_anew_and_not_set_beside_r(tmp_path):
    case = variables()
    case["pln"]["multScen"] = {"model": "rndScen", "nSamples": 40.0, "shiftSD": [[1.0, 2, 3]]}
    options = {"workspace": save(tmp_path / "case.mat", case), "r": 1, "session": Formula()}
    with pytest.warns(InvRobWarning, match="Others are drawn"):
        found = evaluate(W, **options)
    assert found.r is None and found.errors.tolist() == evaluate(W, **options).errors.tolist()
    assert found.errors[1:, :5].std(axis=0) == pytest.approx([1, 2, 3, 3.5, 1], rel=0.35)


def test_the_command_takes_a_split_workspace_and_another_ct(octave, tmp_path, monkeypatch):
    def run(*words):
        words = ["evaluate", "plan.mat", "--errors", "none", "--out", "out.mat", *words]
        result = CliRunner().invoke(main, [*words, "--matrad-root", str(STAND_IN)])
        assert result.exit_code == 0, result.output
        return load_evaluation("out.mat"), result.stderr

    monkeypatch.chdir(tmp_path)
    case = variables(scenarios=False)
    save(tmp_path / "dij.mat", {"dij": case.pop("dij")})
    save(tmp_path / "first.mat", case)
    save(tmp_path / "second.mat", case | {"ct": AXES | {"cubeHU": cell(np.full(SHAPE, 100.0))}})
    plan = optimize(load_case("first.mat", "dij.mat"), parse_protocol(protocol_text(2, ""), "p"))
    plan.save("plan.mat")
    least = true_dose(plan.w)[PTV].min()
    assert run()[0].goals[0].figures == pytest.approx([least], rel=1e-5)
    found, notes = run("--workspace", "second.mat")
    assert found.goals[0].figures == pytest.approx([1.1 * least], rel=1e-5)
    assert "not known to be the one" in notes


def test_a_coarse_dij_is_named_as_the_cause_of_another_dose(tmp_path):
    case = variables(scenarios=False)
    kept = np.arange(np.prod(SHAPE)).reshape(SHAPE, order="F")[:, :, ::2].ravel("F")
    case["dij"]["doseGrid"] = AXES | {"z": AXES["z"][::2]}
    case["dij"]["physicalDose"] = cell(sparse.csc_array(matrix()[kept]))
    protocol = parse_protocol(protocol_text(2, "").replace("45", "20"), "p")
    plan = optimize(load_case(save(tmp_path / "case.mat", case)), protocol)
    with pytest.warns(InvRobWarning, match="up to 10 mm, is too coarse.*dij --dose-grid fine"):
        evaluate(plan, "none", session=Formula())


def test_gaps_among_the_depths_are_filled_but_not_their_edge(octave, tmp_path):
    code = """
        [y,x,z] = ndgrid(1:5,1:6,1:4); cube = y + 2 * x + 3 * z; cube(:,5:6,:) = NaN;
        holed = cube; holed(3,2,2) = NaN; holed(:,3,3) = NaN;
        voxels = (2:numel(cube))';
        assert(invRob.filledDepths({holed(voxels)},voxels,size(cube)),{cube(voxels)});
    """
    run_octave(octave, tmp_path, code)


class Backwards(Formula):
    """A pool whose last job finishes first."""

    _pool = property(lambda self: self)

    @contextmanager
    def run(self, jobs, bytes_each):
        yield ((place, job(self)) for place, job in reversed([*enumerate(jobs)]))


def test_the_result_does_not_depend_on_the_order_in_which_doses_finish(
    workspace, tmp_path, monkeypatch
):
    def run(session, out=None):
        options = {"goals": ["PTV min>=47", "Near Dmean<=30"], "measure_r": True, "r": 1}
        return evaluate(W, workspace=workspace, session=session, out=out, **options)

    monkeypatch.setattr(doses, "_LEAST_BEAMLETS", 16)
    whole, out = run(in_turn := Formula()), tmp_path / "out.mat"
    assert whole.dose.ravel("F") == pytest.approx(true_dose(W))
    assert [np.count_nonzero(own["w"]) for own in in_turn.requests[:3]] == [16, 16, 17]
    with pytest.raises(KeyboardInterrupt):
        run(Backwards(stop_after=7), out)
    assert load_evaluation(out).scenarios == (whole.scenarios[0], whole.scenarios[3])
    found = run(rest := Backwards(), out)
    assert len(rest.requests) == len(in_turn.requests) - 6
    assert (found.table(), found.summary()) == (whole.table(), whole.summary())
    assert found.errors.tolist() == whole.errors.tolist()
    assert found.dose_min.tolist() == whole.dose_min.tolist()


def test_several_octaves_give_what_one_does(octave, workspace):
    with MatRadSession(STAND_IN, octave=octave, workers=2) as matrad:
        found = evaluate(W, "axes", shift_mm=2, workspace=workspace, session=matrad)
    expected = [true_dose(W, error[:3]) for error in found.errors]
    assert len(expected) == 7 and found.dose_min.ravel("F") == pytest.approx(np.min(expected, 0))
