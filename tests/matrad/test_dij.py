"""``dij`` with real Octave and a stand-in for matRad, whose dose under an error is a formula."""

import itertools
import shutil
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.io
from click.testing import CliRunner

from matrad_invrob.cli import main
from matrad_invrob.errors import InputError, InvRobWarning
from matrad_invrob.matrad.session import packing
from matrad_invrob.matrad.session.client import MatRadSession
from matrad_invrob.matrad.workspace import load_case
from matrad_invrob.patient.case import ErrorSizes, Grid
from matrad_invrob.patient.grids import fine_steps
from tests.support.octave import STAND_IN, quoted, run_octave
from tests.support.workspaces import cell

pytestmark = pytest.mark.filterwarnings("error::matrad_invrob.errors.InvRobWarning")
AXIS = np.arange(-3.0, 4)
PROTONS = {"modality": "protons", "gantry_angles": [0, 90]}


def save_patient(path, phases=1, x=AXIS, y=AXIS, z=AXIS):
    shape = len(y), len(x), len(z)
    ct = {"x": x, "y": y, "z": z, "cubeDim": np.array(shape, float), "numOfCtScen": float(phases)}
    ct["resolution"] = {name: ct[name][1] - ct[name][0] for name in "xyz"}
    ct["cubeHU"] = cell(*[np.zeros(shape)] * phases)
    cst = cell(0.0, "PTV", "TARGET", cell(np.array([[1.0], [2.0]])), {"Priority": 1.0})
    scipy.io.savemat(path, {"ct": ct, "cst": cst.reshape(1, -1)})
    return path


@pytest.fixture
def patient(tmp_path):
    return save_patient(tmp_path / "patient.mat")


@pytest.fixture(scope="module")
def matrad(octave):
    with MatRadSession(STAND_IN, octave=octave, workers=2) as session:
        yield session


def saved(path, name):
    return scipy.io.loadmat(path, simplify_cells=True, variable_names=[name])[name]


def errors_in(path):
    """Each error of pln.multScen, after the matrix in its slot was found to be the formula's."""
    model, doses = saved(path, "pln")["multScen"], scipy.io.loadmat(path)["dij"]["physicalDose"]
    doses = np.atleast_3d(doses.item())
    x, y, z = (each.ravel("F") for each in np.meshgrid(AXIS, AXIS, AXIS))
    assert sum(bool(dose.size) for dose in doses.flat) == len(model["linearMask"])
    for slot, row in zip(model["linearMask"].astype(int), model["scenForProb"], strict=True):
        tilt = row[1] * x + row[3] * z - (row[4] + 100 * row[5]) * y
        expected = np.outer(row[0] * np.exp(tilt) * np.arange(1, x.size + 1), [1, 2])
        assert np.allclose(doses[tuple(slot - 1)].toarray(), expected, rtol=1e-12, atol=0)
    return model["scenForProb"]


def as_set(rows):
    return {tuple(np.round(row, 9) + 0.0) for row in rows}


def test_the_25_scenarios_lie_in_the_slots_that_pln_says(matrad, patient, tmp_path):
    out, sizes = tmp_path / "case.mat", np.array([1, 2, 3])
    case = matrad.compute_dij(
        patient, out, **PROTONS, setup_mm=sizes, range_percent=2, range_mm=0.5
    )
    corners = [sizes * signs / 3**0.5 for signs in itertools.product([-1, 1], repeat=3)]
    expected = [(*shift, 0, 0) for shift in [(0, 0, 0), *np.diag(sizes), *-np.diag(sizes)]]
    expected += [(*at, 0.5 * k, 0.02 * k) for at in [(0, 0, 0), *corners] for k in (-1, 1)]
    assert len(case.scenarios) == 24 and as_set(errors_in(out)[:, 1:]) == as_set(expected)
    assert case.error_sizes == ErrorSizes(3, 2, 0.5, shift_axes_mm=(1, 2, 3))
    assert {path.name for path in tmp_path.iterdir()} == {"patient.mat", "case.mat"}


@pytest.mark.parametrize(
    ("sizes", "count", "length"),
    [
        ({"setup_mm": 2}, 15, 2),
        ({"range_percent": 2}, 3, 0),
        ({"setup_mm": [2, 0, 2]}, 9, 2),
        ({"setup_mm": [0, 0, 2], "range_mm": 1}, 9, 2),
    ],
)
def test_a_size_of_0_leaves_no_error_twice(matrad, patient, tmp_path, sizes, count, length):
    matrad.compute_dij(patient, tmp_path / "case.mat", **PROTONS, **sizes)
    errors = errors_in(tmp_path / "case.mat")
    assert len(errors) == len(as_set(errors)) == count
    assert as_set(np.linalg.norm(errors[:, 1:4], axis=1)[:, None]) == {(0,), (length,)}


def test_each_ct_phase_gets_each_error_with_no_note(matrad, tmp_path):
    patient, out = save_patient(tmp_path / "patient.mat", phases=2), tmp_path / "case.mat"
    case = matrad.compute_dij(patient, out, **PROTONS, range_percent=1)
    assert len(errors_in(out)) == 6
    assert case.error_sizes == ErrorSizes(0, 1, 0, ct_phases=2)


def test_a_workspace_keeps_its_scenarios_unless_told_otherwise(matrad, patient, tmp_path):
    first, second = tmp_path / "first.mat", tmp_path / "second.mat"
    matrad.compute_dij(patient, first, **PROTONS, range_percent=2)
    matrad.compute_dij(first, second, fractions=3)
    assert errors_in(second).tolist() == errors_in(first).tolist()
    assert matrad.compute_dij(first, second, range_mm=1).error_sizes == ErrorSizes(0, 0, 1)
    assert not matrad.compute_dij(first, second, scenarios="nomScen").scenarios
    with pytest.raises(InputError, match="are a list, which no field"):
        matrad.compute_dij(first, second, pln={"multScen.rangeRelSD": 5})


def test_photons_get_no_scenarios_for_a_setup_error(matrad, patient, tmp_path):
    with pytest.warns(InvRobWarning, match="Photons need no scenarios"):
        case = matrad.compute_dij(patient, tmp_path / "case.mat", gantry_angles=[0], setup_mm=5)
    assert not case.scenarios and saved(tmp_path / "case.mat", "pln")["multScen"] == "nomScen"


@pytest.mark.parametrize(
    ("setup", "message"),
    [
        ({"range_percent": 2, "engine": "noRange"}, "engine noRange does not apply range errors"),
        ({"range_mm": 1, "engine": "MC"}, "engine MC does not apply range errors"),
        ({"range_percent": 2, "engine": "backwards"}, "has moved against the range error"),
        ({"setup_mm": [2, 0, 0], "engine": "noShift"}, "shift of -2, 0, 0 mm .* the nominal one"),
        ({"setup_mm": [2, 0, 0], "engine": "mirrored"}, "has not moved the way of the shift"),
        ({"range_percent": 100}, "leaves no depth"),
        ({"range_percent": -3}, "range error: expected at least 0"),
        ({"setup_mm": [1, 2]}, "setup error: expected 1 or 3"),
        ({"setup_mm": 3, "scenarios": "wcScen"}, "but not both"),
        ({"pln": {"propDoseCalc.multScen": "nomScen"}}, "would override the scenarios"),
        ({"pln": {"propStf.bixelWidth": "field"}}, "Give --bixel-width"),
        ({"dose_grid": "finest"}, "dose grid: expected numbers"),
    ],
)
def test_an_error_that_cannot_be_applied_is_refused(matrad, patient, tmp_path, setup, message):
    setup = {"pln": {"propDoseCalc.engine": setup.get("engine", "plain")}} | setup
    setup.pop("engine", None)
    with pytest.raises(InputError, match=message):
        matrad.compute_dij(patient, tmp_path / "case.mat", **PROTONS, **setup)
    assert not (tmp_path / "case.mat").exists()


@pytest.mark.parametrize("width", [4, 10])
def test_the_fine_grid_covers_the_ct_and_takes_its_points_where_it_can(matrad, tmp_path, width):
    axes = {"x": 0.9 * np.arange(12), "y": 2.5 * np.arange(9) - 7, "z": 5.0 * np.arange(3)}
    patient, out = save_patient(tmp_path / "patient.mat", **axes), tmp_path / "case.mat"
    matrad.compute_dij(patient, out, gantry_angles=[0], bixel_width=width, dose_grid="fine")
    grid = saved(out, "pln")["propDoseCalc"]["doseGrid"]
    for (name, ct), step in zip(axes.items(), fine_steps(Grid(**axes), width), strict=True):
        fewest = int(np.ceil(np.ptp(ct) / step - 1e-9)) + 1
        assert grid[name] == pytest.approx(np.linspace(ct[0], ct[-1], fewest))
        assert np.diff(grid[name]) == pytest.approx(grid["resolution"][name])
    assert grid["z"].tolist() == axes["z"].tolist()


@pytest.fixture(scope="module")
def planned(matrad, octave, tmp_path_factory):
    """Workspaces whose stf matRad would not make: its beams give 7 and 9 times the dose."""
    folder = tmp_path_factory.mktemp("planned")
    matrad.compute_dij(save_patient(folder / "patient.mat"), folder / "first.mat", **PROTONS)
    run_octave(
        octave,
        folder,
        """
        load first.mat
        [stf.number] = deal(7,9);
        save -v7 own.mat ct cst pln stf
        save -v7 no_pln.mat ct cst stf
        pln.propStf.gantryAngles = [0 80];
        save -v7 stale.mat ct cst pln stf
        stf = rmfield(stf,'ray');
        save -v7 no_rays.mat ct cst pln stf
        """,
    )
    return folder


@pytest.mark.parametrize(
    ("name", "setup"),
    [
        ("own", {"dose_grid": "fine", "range_percent": 1, "fractions": 2}),
        ("own", {"gantry_angles": [360, 90], "bixel_width": 5, "modality": "protons"}),
        ("no_pln", {}),
    ],
)
def test_the_files_own_stf_is_kept(matrad, planned, tmp_path, name, setup):
    case = matrad.compute_dij(planned / f"{name}.mat", tmp_path / "case.mat", **setup)
    assert case.dose[[0]].toarray().tolist() == [[7, 9]] and case.modality == "protons"


@pytest.mark.parametrize(
    ("name", "setup", "reason"),
    [
        ("own", {"bixel_width": 4}, "bixelWidth"),
        ("own", {"couch_angles": 10}, "couchAngles"),
        ("own", {"modality": "photons"}, "radiationMode"),
        ("own", {"pln": {"propStf.isoCenter": [0, 0, 1]}}, "isoCenter"),
        ("own", {"pln": {"propStf.addMargin": False}}, "addMargin"),
        ("stale", {}, "gantryAngles"),
        ("no_rays", {}, "no field ray"),
    ],
)
def test_new_beams_get_a_note(matrad, planned, tmp_path, name, setup, reason):
    with pytest.warns(InvRobWarning, match=f"The file's stf is not kept, since .*{reason}"):
        case = matrad.compute_dij(planned / f"{name}.mat", tmp_path / "case.mat", **setup)
    assert case.dose[[0]].toarray().tolist() == [[1, 2]]


def test_a_failure_on_the_files_own_beams_names_stf(matrad, planned, tmp_path):
    (tmp_path / "log.fails9").touch()
    setup = {"pln": {"propDoseCalc.log": str(tmp_path / "log")}}
    with pytest.raises(InputError, match=r"engine failed.*\n.*the file's own stf"):
        matrad.compute_dij(planned / "own.mat", tmp_path / "case.mat", **setup)


def test_a_stopped_run_goes_on_from_its_parts(matrad, patient, tmp_path):
    out, log = tmp_path / "case.mat", tmp_path / "log"

    def computed(angles, failing=False):
        log.write_text("")
        setup = {"gantry_angles": angles, "pln": {"propDoseCalc.log": str(log)}}
        if failing:
            (tmp_path / "log.fails3").touch()
            with pytest.raises(InputError, match="beam 3 of 3: the dose engine failed"):
                matrad.compute_dij(patient, out, **setup)
            (tmp_path / "log.fails3").unlink()
        else:
            assert matrad.compute_dij(patient, out, **setup).dose[[0]].sum() == 1 + 2 + 3
        return sorted(map(int, log.read_text().split()))

    assert computed([0, 1, 2], failing=True) == [1, 2, 3]
    assert computed([0, 1, 5], failing=True) == [1, 2, 3]
    for damaged in tmp_path.glob("case.mat.parts/*-0-1-0-1.mat"):
        damaged.write_bytes(damaged.read_bytes()[:-1])
    (tmp_path / "case.mat.parts/mine.txt").touch()
    assert computed([0, 1, 2]) == [2, 3]
    assert [path.name for path in (tmp_path / "case.mat.parts").iterdir()] == ["mine.txt"]
    computed([0, 1, 2], failing=True)
    save_patient(patient, x=AXIS + 1)
    assert computed([0, 1, 2]) == [1, 2, 3]


def test_one_octave_and_an_executor_give_the_same_file(matrad, octave, patient, tmp_path):
    def content(session):
        session.compute_dij(patient, tmp_path / "case.mat", **PROTONS, range_percent=2)
        return (tmp_path / "case.mat").read_bytes()[128:]

    with MatRadSession(STAND_IN, octave=octave, workers=1) as alone:
        assert content(alone) == content(matrad)
    with (
        ThreadPoolExecutor(2) as executor,
        MatRadSession(STAND_IN, octave=octave, executor=executor) as remote,
    ):
        assert content(remote) == content(matrad)


def test_the_command_computes_on_a_dask_scheduler(octave, patient, tmp_path):
    distributed = pytest.importorskip("distributed")
    words = ["dij", patient, "--out", tmp_path / "case.mat", "--matrad-root", STAND_IN]
    words += ["--modality", "protons", "--gantry-angles", "0,90", "--dose-grid", "fine"]
    words += ["--setup-mm", "0,0,2", "--range-mm", "1"]
    settings = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": None}
    with distributed.LocalCluster(host="127.0.0.1", **settings) as cluster:
        words += ["--scheduler", cluster.scheduler_address]
        result = CliRunner().invoke(main, list(map(str, words)))
        assert result.exit_code == 0, result.output
        assert cluster.scheduler.n_tasks == 18
    assert len(errors_in(tmp_path / "case.mat")) == 9
    refused = CliRunner().invoke(main, [*map(str, words), "--workers", "2"])
    assert refused.exit_code == 2 and "Give one" in refused.stderr


def test_a_matrad_script_gets_the_dij_of_the_command(matrad, octave, patient, tmp_path):
    matrad.compute_dij(patient, tmp_path / "nominal.mat", **PROTONS)
    printed = run_octave(
        octave,
        tmp_path,
        f"""
        load({quoted(tmp_path / "nominal.mat")});
        [dij,pln] = matRad_invRobDoseInfluence(ct,cst,stf,pln,'setup',2,'rangePercent',1);
        pln.multScen = struct(pln.multScen);
        save -v7 script.mat ct cst pln stf dij
        try
            matRad_invRobDoseInfluence(ct,cst,stf,pln,'doseGrid','coarse');
        catch failure
            disp(failure.message);
        end
        """,
    )
    assert len(errors_in(tmp_path / "script.mat")) == 25
    assert load_case(tmp_path / "script.mat").error_sizes == ErrorSizes(2, 1, 0, 1, (2, 2, 2))
    assert "The option 'doseGrid' must be 'fine'" in printed


@pytest.mark.parametrize(
    ("model", "is_noted"),
    [
        ("wcScen", True),
        ({"model": "rndScen"}, True),
        ({"scenForProb": np.eye(2, 6), "linearMask": np.array([[1, 1, 1], [1, 2, 1]])}, True),
        ({"model": "rndScen", "nSamples": 1.0}, False),
        ("nomScen", False),
    ],
)
def test_scenarios_that_dij_lacks_get_a_note_on_loading(planned, tmp_path, model, is_noted):
    scipy.io.savemat(tmp_path / "pln.mat", {"pln": {"numOfFractions": 1.0, "multScen": model}})
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        load_case(planned / "first.mat", tmp_path / "pln.mat")
    assert any("dij has only one matrix" in str(note.message) for note in notes) == is_noted


def test_a_variable_that_is_compressed_in_blocks_is_read_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(packing, "_BLOCK_BYTES", 1000)
    values = np.random.default_rng(0).integers(0, 9, (70, 50)).astype(float)
    scipy.io.savemat(tmp_path / "plain.mat", {"dij": values})
    scipy.io.savemat(tmp_path / "rest.mat", {"pln": 3.0}, do_compression=True)
    with (tmp_path / "rest.mat").open("rb") as rest, (tmp_path / "all.mat").open("wb") as target:
        shutil.copyfileobj(rest, target)
        packing.append_compressed(tmp_path / "plain.mat", target)
    found = scipy.io.loadmat(tmp_path / "all.mat")
    assert found["pln"] == 3 and np.array_equal(found["dij"], values)
    assert (tmp_path / "all.mat").stat().st_size < values.nbytes / 4
