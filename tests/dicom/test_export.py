"""Exports, read with pydicom alone and by IEC 61217, of a patient with no symmetry."""

import subprocess
from functools import cache

import numpy as np
import pytest
import scipy.io
from click.testing import CliRunner
from scipy import sparse

import matrad_invrob as invrob
from matrad_invrob.cli import main
from matrad_invrob.matrad.variables import read_variables
from tests.support import dicom
from tests.support.dicom import (
    BODY,
    NUMBER,
    STUDY,
    TARGET,
    X,
    Y,
    Z,
    ring,
    slices,
    structure_set,
    write,
)
from tests.support.workspaces import cell, save

pytestmark = pytest.mark.filterwarnings("ignore::matrad_invrob.InvRobWarning")

ANGLES, WIDTH, SAD, CENTRE = (
    [(0, 20), (65, 0), (250, 335)],
    6.0,
    900.0,
    np.array([3.0, 124.0, -1.0]),
)
RAYS = [(x, z) for x in WIDTH * np.arange(-3, 3) for z in WIDTH * np.arange(-1, 2)]
WALL = (
    "Wänd \u00b5",
    "ORGAN",
    [ring(20, 140, r, z) for r in (12, 5) for z in Z[1:5]] + [ring(-20, 150, 3, 0)],
)
PROTOCOL = invrob.Protocol(
    constraints=[{"structure": "PTV", "min": 40}, {"structure": "Outer", "max": 75}],
    objectives=[{"structure": "Outer", "minimize": "mean"}],
)
MACHINE = invrob.Machine(name="Linac\\7", mu_per_weight=80, segments={"min_gap_mm": 3})
GANTRY = invrob.Machine(mu_per_weight=12, spots={"min_mu": 0.1})


def turned(gantry, couch):
    """As matRad_getRotationMatrix."""
    (a, b), (c, d) = np.cos(np.radians([gantry, couch])), np.sin(np.radians([gantry, couch]))
    return np.array([[b, 0, d], [0, 1, 0], [-d, 0, b]]) @ [[a, -c, 0], [c, a, 0], [0, 0, 1]]


def beamlets(modality):
    """Each one's beam and energy, and a point of its ray that lies 50 mm before the isocentre."""
    near, energies = 1 - 50 / SAD, [6.0] if modality == "photons" else [90.0, 100.0]
    return np.array(
        [
            [number, energy, *(CENTRE + turned(*angles) @ [near * x, -50, near * z])]
            for number, angles in enumerate(ANGLES, 1)
            for x, z in RAYS
            for energy in energies
        ]
    )


def matrix(modality):
    places, columns = np.column_stack([own.ravel("F") for own in np.meshgrid(X, Y, Z)]), []
    for number, energy, *point in beamlets(modality):
        source = CENTRE + turned(*ANGLES[int(number) - 1]) @ [0, -SAD, 0]
        ray = (point - source) / np.linalg.norm(point - source)
        off, depth = (
            np.linalg.norm(np.cross(places - source, ray), axis=1),
            (places - source) @ ray - SAD,
        )
        along = (
            np.exp(-0.01 * depth) if energy == 6 else np.exp(-((depth - energy + 95) ** 2) / 200)
        )
        columns.append(np.exp(-(off**2) / 30) * along)
    return sparse.csc_array(np.where(np.array(columns).T > 0.01, np.array(columns).T, 0))


def workspace(folder, modality="photons", position="HFS", offset=0.0, shifter=0.0):
    invrob.import_dicom(
        write(folder / "in", *slices(position=position), structure_set(BODY, TARGET, WALL)),
        folder / "patient.mat",
    )
    stf = np.empty(
        (1, 3),
        [
            (key, object)
            for key in ("gantryAngle", "couchAngle", "bixelWidth", "SAD", "isoCenter", "ray")
        ],
    )
    energies = np.unique(beamlets(modality)[:, 1])
    ray = np.empty(
        (1, len(RAYS)), [(key, object) for key in ("rayPos_bev", "energy", "rangeShifter")]
    )
    shifters = np.array([[(shifter,), (0.0,)]], [("eqThickness", float)])
    ray[0] = [(np.array([x, 0, z]), energies, shifters) for x, z in RAYS]
    stf[0] = [(*map(float, angles), WIDTH, SAD, CENTRE + offset, ray) for angles in ANGLES]
    grid = {"x": X, "y": Y, "z": Z}
    dij = {"ctGrid": grid, "doseGrid": grid, "physicalDose": cell(matrix(modality))}
    dij |= {} if modality == "photons" else {"RBE": 1.1}
    rest = save(
        folder / "beams.mat",
        {"stf": stf, "dij": dij, "pln": {"numOfFractions": 20.0, "radiationMode": modality}},
    )
    return invrob.load_case(folder / "patient.mat", rest)


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    @cache
    def make(modality):
        folder = tmp_path_factory.mktemp(modality)
        free = invrob.optimize(workspace(folder, modality, shifter=20.0), PROTOCOL, tolerance=0.05)
        plan = (
            free.deliver(8, machine=MACHINE)
            if modality == "photons"
            else free.deliver(machine=GANTRY)
        )
        plan.save(folder / "plan.mat")
        plan.export(folder / "out")
        return plan, folder, dicom.read(folder / "out")

    return make


each_modality = pytest.mark.parametrize("modality", ["photons", "protons"])


def assert_gives_w(plan, files, modality):
    units = plan.machine.mu_per_weight
    found = dicom.weights_of(files["RTPLAN"][0], beamlets(modality), WIDTH, units)
    assert found == pytest.approx(plan.w, abs=1e-6 * plan.w.max())


@each_modality
def test_the_leaves_or_spots_and_their_mu_give_w(made, modality):
    plan, _, files = made(modality)
    assert_gives_w(plan, files, modality)
    group = files["RTPLAN"][0].FractionGroupSequence[0]
    assert group.NumberOfFractionsPlanned == 20 and group.NumberOfBeams == 3
    assert "nominal" not in files["RTPLAN"][0].RTPlanDescription


@pytest.mark.parametrize("position", list(dicom.ORIENTATIONS)[1:])
@each_modality
def test_the_angles_are_those_of_the_room_however_the_patient_lay(
    made, modality, position, tmp_path
):
    plan = invrob.load_plan(made(modality)[1] / "plan.mat", workspace(tmp_path, modality, position))
    plan.export(tmp_path / "out")
    files = dicom.read(tmp_path / "out")
    assert files["CT"][0].PatientPosition == position
    assert_gives_w(plan, files, modality)


def test_an_isocentre_that_counts_from_the_cubes_corner_is_known_by_its_dose(made, tmp_path):
    case = workspace(tmp_path, offset=np.array([2 - X[0], 1.5 - Y[0], 3 - Z[0]]))
    (plan := invrob.load_plan(made("photons")[1] / "plan.mat", case)).export(tmp_path / "out")
    assert_gives_w(plan, dicom.read(tmp_path / "out"), "photons")


@pytest.mark.parametrize("widths", [3, [8, 5, 2, 2, 5, 8]])
def test_leaves_of_their_own_widths_give_w(made, widths, tmp_path):
    machine = invrob.Machine(
        mu_per_weight=50, segments={"leaf_width_mm": widths, "interdigitation": False}
    )
    (plan := made("photons")[0].deliver(6, machine=machine)).export(tmp_path)
    assert_gives_w(plan, files := dicom.read(tmp_path), "photons")
    for point in (
        own for beam in files["RTPLAN"][0].BeamSequence for own in beam.ControlPointSequence
    ):
        left, right = np.reshape(
            point.BeamLimitingDevicePositionSequence[-1].LeafJawPositions, (2, -1)
        )
        assert max(*(left[1:] - right[:-1]), *(left[:-1] - right[1:])) < 1e-6


def test_a_range_shifter_is_in_for_its_own_layers(made):
    layers = set()
    for beam in made("protons")[2]["RTPLAN"][0].IonBeamSequence:
        for point in beam.IonControlPointSequence:
            settings = point.get("RangeShifterSettingsSequence", [])  # none, if the beam uses none
            is_in = any(own.RangeShifterSetting == "IN" for own in settings)
            layers.add((float(point.NominalBeamEnergy), is_in))
    assert layers == {(90, True), (100, False)}


@each_modality
def test_the_ct_and_the_whole_courses_dose_lie_on_their_voxels(made, modality):
    plan, _, files = made(modality)
    (dose,), rbe = files["RTDOSE"], 1.0 if modality == "photons" else 1.1
    for data in (dose, *files["CT"]):
        assert data.ImageOrientationPatient == [1, 0, 0, 0, 1, 0] and data.PixelSpacing == [1.5, 2]
        assert data.ImagePositionPatient[:2] == [X[0], Y[0]]
    for data in files["CT"]:
        true = dicom.cube(dicom.hounsfield, z=[data.ImagePositionPatient[2]])[..., 0]
        assert np.array_equal(data.pixel_array * data.RescaleSlope + data.RescaleIntercept, true)
    assert np.add(dose.ImagePositionPatient[2], dose.GridFrameOffsetVector) == pytest.approx(Z)
    true = (20 * rbe * matrix(modality) @ plan.w).reshape(len(Y), len(X), len(Z), order="F")
    assert np.moveaxis(dose.pixel_array * float(dose.DoseGridScaling), 0, 2) == pytest.approx(
        true, abs=1e-3
    )
    assert (
        dose.DoseType == ("PHYSICAL" if rbe == 1 else "EFFECTIVE")
        and dose.DoseSummationType == "PLAN"
    )


@each_modality
def test_the_files_refer_to_each_other_and_to_the_study_and_are_marked(made, modality):
    files = made(modality)[2]
    every = [data for own in files.values() for data in own]
    known = {data.SOPInstanceUID: data.SOPClassUID for data in every} | {
        STUDY: "1.2.840.10008.3.1.2.3.1"
    }
    assert len(known) == len(every) + 1 == len(Z) + 4

    def is_known(data, element):
        assert (
            element.keyword != "ReferencedSOPInstanceUID"
            or known[element.value] == data.ReferencedSOPClassUID
        )

    for data in every:
        data.walk(is_known)
        assert (data.PatientName, data.PatientID, data.PatientBirthDate) == (
            dicom.NAME,
            NUMBER,
            "19500304",
        )
        assert (data.StudyInstanceUID, data.FrameOfReferenceUID) == (STUDY, dicom.FRAME)
        assert "RESEARCH, UNAPPROVED" in data.SeriesDescription
    (plan,), (drawn,), (dose,) = (files[kind] for kind in ("RTPLAN", "RTSTRUCT", "RTDOSE"))
    assert dose.ReferencedRTPlanSequence[0].ReferencedSOPInstanceUID == plan.SOPInstanceUID
    assert plan.ReferencedStructureSetSequence[0].ReferencedSOPInstanceUID == drawn.SOPInstanceUID
    assert plan.ApprovalStatus == drawn.ApprovalStatus == "UNAPPROVED"


def errors_of(dciodvfy, path):
    said = subprocess.run([dciodvfy, path], capture_output=True, text=True, errors="replace")
    return [line for line in said.stderr.splitlines() if "Error" in line] or said.returncode


@each_modality
def test_dciodvfy_finds_no_error(dciodvfy, made, modality, tmp_path):
    plan, folder, files = made(modality)
    paths = [*(folder / "out").iterdir(), *plan.fluence.export(tmp_path)[-2:]]
    assert {path.name: found for path in paths if (found := errors_of(dciodvfy, path))} == {}
    broken = files["RTPLAN"][0].copy()
    del broken.RTPlanLabel
    broken.save_as(tmp_path / "broken")
    assert errors_of(dciodvfy, tmp_path / "broken")


def test_an_import_of_it_has_the_same_structures_and_dose(made, tmp_path):
    plan, folder, _ = made("photons")
    again, first = invrob.import_dicom(folder / "out", tmp_path / "again.mat"), plan._problem.case
    for ours, theirs in zip(again, first.structures, strict=True):
        assert (ours.name, ours.kind, ours.colour) == (theirs.name, theirs.kind, theirs.colour)
        assert np.array_equal(ours.voxels, theirs.voxels)
    assert scipy.io.loadmat(tmp_path / "again.mat")["dose"] == pytest.approx(plan.dose(), abs=1e-3)
    assert np.ptp(invrob.compare([plan, folder / "out"]).doses, axis=0).max() < 1e-3


@pytest.mark.parametrize("seed", range(3))
def test_any_voxels_come_back_from_their_contours(seed, tmp_path):
    rng, grid = np.random.default_rng(seed), invrob.Grid(X[:9] / 3, Y[:8] * 0.7, Z[:3])
    masks = {
        kind: np.flatnonzero(rng.random(grid.size) < 0.5) for kind in ("TARGET", "OAR", "EXTERNAL")
    }
    structures = tuple(invrob.Structure(kind, voxels, kind) for kind, voxels in masks.items())
    case = invrob.Case(
        sparse.csr_array(np.ones((grid.size, 2))), grid, grid, structures, ct=np.zeros(grid.shape)
    )
    protocol = invrob.Protocol(
        constraints=[{"structure": "TARGET", "min": 1}],
        objectives=[{"structure": "OAR", "minimize": "mean"}],
    )
    invrob.optimize(case, protocol).export(tmp_path / "out")
    again = invrob.import_dicom(tmp_path / "out", tmp_path / "again.mat")
    assert {own.kind: own.voxels.tolist() for own in again} == {
        k: v.tolist() for k, v in masks.items()
    }


def test_nothing_but_the_patients_file_and_the_export_names_the_patient(made, tmp_path):
    plan, folder, _ = made("photons")
    invrob.save_report(plan, tmp_path / "plan.html")
    invrob.save_report(invrob.compare([plan, folder / "out"]), tmp_path / "both.html")
    texts = [path.read_text("utf-8") for path in tmp_path.iterdir()] + [
        repr(read_variables(folder / "plan.mat"))
    ]
    assert not any(word in text for text in texts for word in (NUMBER, "Agathe", "19500304", STUDY))
    assert NUMBER in repr(read_variables(folder / "patient.mat"))


def test_the_command_replaces_an_earlier_export_and_nothing_else(made, tmp_path):
    plan, folder, _ = made("photons")
    plan.fluence.save(tmp_path / "free.mat")
    plan.deliver(4, machine="generic").save(tmp_path / "generic.mat")

    def export(name, out, *more):
        return CliRunner().invoke(main, ["export", str(tmp_path / name), "--out", str(out), *more])

    assert "MU are nominal" in export("generic.mat", tmp_path / "out").output
    assert "nominal" in dicom.read(tmp_path / "out")["RTPLAN"][0].RTPlanDescription
    (tmp_path / "out" / "notes.txt").write_text("mine")
    assert "no RT Plan" in export("free.mat", tmp_path / "out").output
    assert set(dicom.read(tmp_path / "out")) == {"CT", "RTSTRUCT", "RTDOSE"}
    assert len(list((tmp_path / "out").iterdir())) == len(Z) + 3
    assert "other DICOM files" in export("free.mat", folder / "in").output
    (tmp_path / "out" / "RTDOSE.dcm").write_text("mine")
    assert export("free.mat", tmp_path / "out", "--force").exit_code == 2
    assert (tmp_path / "out" / "RTDOSE.dcm").read_text() == "mine"


@each_modality
def test_from_a_folder_through_matrad_each_weight_is_exported_on_its_own_ray(
    matrad, modality, tmp_path
):
    water = slices(function=lambda x, y, z: 0 * x)
    folder, angles = (
        write(tmp_path / "in", *water, structure_set(BODY, TARGET, WALL)),
        np.array(ANGLES[1:]),
    )
    beams = {"gantry_angles": angles[:, 0], "couch_angles": angles[:, 1], "bixel_width": 8}
    case = matrad.compute_dij(
        folder, tmp_path / "case.mat", modality=modality, dose_grid=3, resolution=3, **beams
    )
    free = invrob.optimize(case, PROTOCOL, tolerance=0.05)
    plan = (
        free.deliver(6, machine=MACHINE) if modality == "photons" else free.deliver(machine=GANTRY)
    )
    plan.export(tmp_path / "out")
    (data,), rows = dicom.read(tmp_path / "out")["RTPLAN"], []
    for number, beam in enumerate(
        scipy.io.loadmat(tmp_path / "case.mat", simplify_cells=True)["stf"], 1
    ):
        for ray in beam["ray"]:
            point = beam["isoCenter"] + 0.95 * ray["rayPos"] + 0.05 * beam["sourcePoint"]
            rows += [[number, energy, *point] for energy in np.atleast_1d(ray["energy"])]
    found = dicom.weights_of(data, np.array(rows), 8, plan.machine.mu_per_weight)
    assert (
        found == pytest.approx(plan.w, abs=1e-6 * plan.w.max()) and data.PatientName == dicom.NAME
    )
    assert "Wänd µ" in [own.name for own in case.structures]
