"""Folders with a CT, contours and a dose that are known in closed form."""

import numpy as np
import pytest
import scipy.io
from click.testing import CliRunner
from matplotlib.path import Path as Outline
from pydicom import encaps, uid

from matrad_invrob import InputError, InvRobWarning, Protocol, compare, import_dicom
from matrad_invrob.cli import main
from matrad_invrob.dicom.reading.contours import filled
from tests.support import dicom
from tests.support.dicom import (
    BODY,
    NUMBER,
    TARGET,
    X,
    Y,
    Z,
    box,
    cube,
    ring,
    slices,
    structure_set,
    write,
)
from tests.support.octave import quoted, run_octave

pytestmark = pytest.mark.filterwarnings("ignore::matrad_invrob.InvRobWarning")


@pytest.fixture
def imported(tmp_path):
    def run(*files, **options):
        import_dicom(write(tmp_path / "in", *files), tmp_path / "out.mat", **options)
        found = scipy.io.loadmat(tmp_path / "out.mat", simplify_cells=True)
        rows, shape = np.atleast_2d(found.get("cst")), found["ct"]["cubeHU"].shape
        every = np.arange(1, np.prod(shape) + 1).reshape(shape, order="F")
        found["masks"] = {row[1]: np.isin(every, row[3]) for row in rows}
        return found | {"kinds": {row[1]: row[2] for row in rows}}

    return run


def in_target(x, y, z):
    return (abs(x - 2) < 7.9) & (abs(y - 125.5) < 5.4) & (z >= Z[2] - 1.5) & (z < Z[5] + 1.5)


def axes(found):
    return [found["ct"][axis] for axis in "xyz"]


@pytest.mark.parametrize("position", dicom.ORIENTATIONS)
def test_all_lies_where_the_files_put_it_however_the_patient_lay(imported, position):
    found = imported(*slices(position=position), structure_set(), dicom.dose(position))
    assert all(map(np.allclose, axes(found), (X, Y, Z)))
    assert np.array_equal(found["ct"]["cubeHU"], cube(dicom.hounsfield))
    assert np.array_equal(found["masks"]["PTV"], cube(in_target))
    assert found["dose"] == pytest.approx(cube(dicom.gray), abs=1e-4)
    assert found["kinds"] == {"Outer": "EXTERNAL", "PTV": "TARGET"}
    assert found["cst"][1, 4].visibleColor == pytest.approx([1, 0.2, 0])


@pytest.mark.parametrize("resolution", [4, [1, 3, 6], 1])
def test_resampling_keeps_the_place_of_everything(imported, resolution):
    found = imported(*slices(), structure_set(), dicom.dose(absolute=True), resolution=resolution)
    assert [np.diff(own).mean() for own in axes(found)] == pytest.approx(np.resize(resolution, 3))
    error = (found["ct"]["cubeHU"] - cube(dicom.hounsfield, *axes(found)))[1:-1, 1:-1, 1:-1]
    assert abs(error.mean()) < 2 and np.abs(error).max() < 18
    assert np.array_equal(found["masks"]["PTV"], cube(in_target, *axes(found)))
    assert found["dose"] == pytest.approx(cube(dicom.gray, *axes(found)), abs=1e-4)


def test_uneven_slices_get_even_steps_and_each_contour_keeps_its_thickness(imported):
    z = np.array([-12, -6, 0, 2, 4, 6, 12])
    with pytest.warns(InvRobWarning, match="2 to 6 mm apart"):
        found = imported(
            *slices(z), structure_set(BODY, ("PTV", "PTV", box(-6, 10, 120, 131, [-6, 4])))
        )
    assert axes(found)[2] == pytest.approx(np.arange(-12, 13, 2))
    assert axes(found)[2][found["masks"]["PTV"].any(axis=(0, 1))].tolist() == [-8, -6, -4, 4]
    assert found["ct"]["cubeHU"][:, :, 7] == pytest.approx(cube(dicom.hounsfield, z=[2])[:, :, 0])


def test_contours_from_finer_slices_are_taken_from_the_nearest_plane(imported):
    cone = [ring(0, 130, 12 - z, z) for z in np.arange(-4.2, 8, 0.6)]
    mask = imported(*slices(), structure_set(BODY, ("PTV", "PTV", cone)))["masks"]["PTV"]
    true = cube(lambda x, y, z: (np.hypot(x, y - 130) < 12 - z) & (z > -4.5) & (z < 8.1))
    assert np.sum(mask != true) < 0.01 * true.sum()


def test_holes_islands_and_keyholes(imported):
    nested = [ring(0, 130, radius, 0) for radius in (20, 13, 6, 6)] + [ring(30, 150, 4.8, 0)]
    outer, inner = ring(0, 130, 20, 3), ring(0, 130, 13, 3)
    keyhole = np.vstack([outer, outer[:1], inner[:1], inner[::-1]])
    mask = imported(*slices(), structure_set(BODY, ("Wall", "ORGAN", [*nested, keyhole])))["masks"][
        "Wall"
    ]
    radius, far = (
        cube(lambda x, y, _, at=at: np.hypot(x - at[0], y - at[1]))[..., 0]
        for at in [(0, 130), (30, 150)]
    )
    wall, is_clear = (
        (radius < 20) & (radius > 13),
        np.abs(radius[..., None] - [20, 13, 6]).min(axis=2) > 0.05,
    )
    assert np.array_equal(mask[..., 5][is_clear], wall[is_clear]) and not mask[..., [3, 6]].any()
    assert np.array_equal(mask[..., 4][is_clear], (wall | (radius < 6) | (far < 4.8))[is_clear])


@pytest.mark.parametrize("seed", range(10))
def test_filling_agrees_with_matplotlib_on_tangled_polygons(seed):
    points = np.random.default_rng(seed).uniform([-40, 90], [50, 170], (30, 2))
    theirs = Outline(points).contains_points(
        np.stack(np.meshgrid(X, Y, indexing="ij"), -1).reshape(-1, 2)
    )
    assert np.array_equal(filled([points], X, Y).ravel(), theirs)


def test_each_odd_structure_gets_a_note(imported):
    odd = [
        ("Marker", "MARKER", [[[0, 130, 0]]]),
        ("Empty", "ORGAN", []),
        ("Lens", "ORGAN", [ring(0, 130, 0.2, 0)]),
        ("lens", "ORGAN", box(0, 5, 110, 115, Z[:1])),
        ("Foot", "ORGAN", box(0, 5, 110, 115, [300])),
        ("Arm", "ORGAN", box(30, 90, 110, 115, Z)),
        ("Sagittal", "ORGAN", [[[0, 110, 0], [0, 120, 0], [0, 120, 6]]]),
    ]
    with pytest.warns(InvRobWarning) as notes:
        masks = imported(*slices(), structure_set(BODY, TARGET, *odd))["masks"]
    assert list(masks) == ["Outer", "PTV", "Lens", "lens (2)", "Arm"] and masks["Lens"].sum() == 1
    causes = ["a point", "empty", "nearest voxel", "lens (2)", "outside the CT", "cut off", "axial"]
    assert all(cause in str(note.message) for cause, note in zip(causes, notes, strict=True))


def test_without_types_the_names_say_what_is_a_target_and_the_body(imported):
    names = ["ptv_70", "CTV1", "Lung-PTV", "PTV ring", "Pituitary"]
    with pytest.warns(InvRobWarning) as notes:
        kinds = imported(
            *slices(),
            structure_set(("Skin", "", BODY[2]), *[(n, "ORGAN", TARGET[2]) for n in names]),
        )["kinds"]
    assert list(kinds.values()) == ["EXTERNAL", "TARGET", "TARGET", "OAR", "OAR", "OAR"]
    assert "ptv_70, CTV1" in str(notes[0].message) and "Skin" in str(notes[1].message)


def test_a_missing_body_is_taken_from_the_ct(imported):
    def patient(x, y, _):
        radius = np.hypot(x, y - 125)
        return np.where((radius < 20) & (radius > 4) | (y > 155), 0, -1000)

    with pytest.warns(InvRobWarning, match="guessed from the CT"):
        found = imported(*slices(function=patient), structure_set(TARGET))
    assert np.array_equal(found["masks"]["Body"], cube(lambda x, y, _: np.hypot(x, y - 125) < 20))


def other_series():
    return slices(Z[:4], series="1.2.3.9", number=7)


def test_of_several_series_that_of_the_structures_is_taken(imported):
    scout = slices(Z[:1])[0]
    scout.ImageType, scout.ImageOrientationPatient = (
        ["ORIGINAL", "PRIMARY", "LOCALIZER"],
        [1, 0, 0, 0, 0, -1],
    )
    own = slices()
    assert len(axes(imported(*other_series(), *own, own[3], scout, structure_set()))[2]) == len(Z)


def test_series_and_structure_sets_can_be_chosen(imported, tmp_path):
    files = *slices(), *other_series(), structure_set(), structure_set(BODY, series="1.2.3.9")
    with pytest.raises(InputError, match=r"2 structure sets.*--structures"):
        imported(*files)
    assert list(imported(*files, series=7)["masks"]) == ["Outer"]
    sizes = {
        len(imported(*files, structures=own.name)["masks"])
        for own in (tmp_path / "in").glob("RTS*")
    }
    assert sizes == {1, 2}


def test_run_length_compression_and_a_missing_preamble_are_read(imported, tmp_path):
    files = slices()
    for data in files[1:]:
        data.compress(uid.RLELossless)
    (tmp_path / "in").mkdir()
    del files[0].file_meta
    files[0].save_as(tmp_path / "in" / "bare", implicit_vr=True, little_endian=True)
    (tmp_path / "in" / "notes.txt").write_text("not DICOM")
    assert np.array_equal(
        imported(*files[1:], structure_set())["ct"]["cubeHU"], cube(dicom.hounsfield)
    )


def test_the_doses_of_beams_are_added_unless_the_plans_is_there_or_one_is_missing(
    imported, tmp_path
):
    plan = dicom.start(
        uid.RTPlanStorage, "RTPLAN", "1.2.3.8", BeamSequence=[dicom.item(BeamNumber=1)] * 2
    )
    of_it = {"ReferencedRTPlanSequence": [dicom.item(ReferencedSOPInstanceUID=plan.SOPInstanceUID)]}
    beams = [dicom.dose(share=share, DoseSummationType="BEAM", **of_it) for share in (0.3, 0.7)]
    others = [dicom.dose(DoseUnits="RELATIVE"), dicom.dose(FrameOfReferenceUID="1.9")]
    for doses, share in [
        (beams, 1),
        ([*beams, dicom.dose(share=0.5, **of_it)], 0.5),
        (beams[:1], None),
    ]:
        found = imported(*slices(), structure_set(), plan, *doses, *others)
        assert (
            found["dose"] == pytest.approx(share * cube(dicom.gray), abs=1e-4)
            if share
            else "dose" not in found
        )
        for path in (tmp_path / "in").iterdir():
            path.unlink()


def changed(files, index=None, **elements):
    for data in files if index is None else [files[index]]:
        data.update(elements)
    return files


def compressed_as_nothing_reads():
    files = slices()
    files[2].file_meta.TransferSyntaxUID = uid.JPEGLosslessSV1
    files[2].PixelData = encaps.encapsulate([b"\xff\xd8 not a picture "])
    files[2]["PixelData"].VR = "OB"
    return files


def deflated():
    files = slices()
    files[0].file_meta.TransferSyntaxUID = uid.DeflatedExplicitVRLittleEndian
    return files


REFUSED = {
    "no DICOM files": list,
    "no axial CT, only RTSTRUCT": lambda: [structure_set()],
    "only one slice": lambda: slices(Z[:1]),
    "2 CT series. Series": lambda: slices() + other_series(),
    "several slices at z = -12": lambda: slices() + slices(),
    "lacks its slices between z = 12 and 60": lambda: slices([*Z, 60]),
    "tilted or turned": lambda: changed(slices(), ImageOrientationPatient=[1, 0, 0, 0, 0.96, 0.28]),
    "other pixels": lambda: changed(slices(), 3, PixelSpacing=[1, 1]),
    "has no ImagePositionPatient": lambda: changed(slices(), 3, ImagePositionPatient=None),
    "no size": lambda: changed(slices(), PixelSpacing=[0, 1]),
    "coarser resolution": lambda: changed(slices(), Rows=60000, Columns=60000),
    "damaged": lambda: changed(slices(), 3, PixelData=b"00"),
    "declares": lambda: [*slices(), dicom.dose(NumberOfFrames=2 * 10**9)],
    "GridFrameOffsetVector": lambda: [*slices(), dicom.dose(GridFrameOffsetVector=[0, 5])],
    "multi-frame": lambda: changed(slices(Z[:1]), SOPClassUID=uid.EnhancedCTImageStorage),
    "another frame of reference": lambda: [*slices(), structure_set(series="1.8", frame="1.9")],
    "ContourData": lambda: [*slices(), structure_set(("A", "", box(0, 1e9, 0, 5, Z)))],
    "python-gdcm": compressed_as_nothing_reads,
    "deflated": deflated,
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_cannot_be_read_is_refused_by_its_cause_and_names_nobody(tmp_path, cause):
    folder = write(tmp_path / "in", *REFUSED[cause]())
    result = CliRunner().invoke(main, ["import", str(folder), "--out", str(tmp_path / "out.mat")])
    assert result.exit_code == 2 and cause in " ".join(result.output.split()), result.output
    assert NUMBER not in result.output and not (tmp_path / "out.mat").exists()


@pytest.mark.parametrize("kind", ["CT", "RTSTRUCT", "RTDOSE"])
def test_a_file_that_is_cut_short_or_garbled_never_ends_in_a_traceback(tmp_path, kind):
    folder, rng = (
        write(tmp_path / "in", *slices(Z[:3]), structure_set(), dicom.dose()),
        np.random.default_rng(1),
    )
    whole = (path := min(folder.glob(f"{kind}.*"))).read_bytes()
    for end in rng.integers(133, len(whole) - 1, 15):
        path.write_bytes(whole[:end])
        with pytest.raises(InputError):
            import_dicom(folder, tmp_path / "out.mat")
    for _ in range(25):
        garbled = np.frombuffer(whole, np.uint8).copy()
        garbled[rng.integers(132, 1200, 4)] = rng.integers(0, 256, 4)
        path.write_bytes(garbled.tobytes())
        result = CliRunner().invoke(
            main, ["import", str(folder), "--out", str(tmp_path / "out.mat")]
        )
        assert result.exit_code in (0, 2), result.exception


def test_the_command_replaces_only_an_import_and_prints_no_name(tmp_path):
    own = ("Agathe Müllerstein PTV", "PTV", TARGET[2]), (f"Cord {NUMBER}", "ORGAN", TARGET[2])
    words = ["import", str(write(tmp_path / "in", *slices(), structure_set(BODY, *own))), "--out"]
    for _ in range(2):
        result = CliRunner().invoke(main, [*words, str(tmp_path / "patient.mat")])
        assert (
            result.exit_code == 0 and "xxx xxx PTV" in result.output and NUMBER not in result.output
        )
    scipy.io.savemat(tmp_path / "mine.mat", {"ct": 1, "cst": 2})
    assert CliRunner().invoke(main, [*words, str(tmp_path / "mine.mat")]).exit_code == 2


def test_octave_loads_the_file_with_its_accents(octave, imported, tmp_path):
    found = imported(*slices(), structure_set(BODY, ("Rückenmark", "ORGAN", TARGET[2])))
    code = f"""
        load({quoted(tmp_path / "out.mat")});
        assert(cst{{2,2}},'Rückenmark'); assert(ct.dicomMeta.PatientName,'{dicom.NAME}');
        assert(class(ct.cubeHU{{1}}),'double'); assert(class(cst{{2,4}}{{1}}),'double');
        printf('%d',sum(ct.cubeHU{{1}}(cst{{2,4}}{{1}})));
    """
    expected = cube(dicom.hounsfield)[found["masks"]["Rückenmark"]].sum()
    assert f"{expected:.0f}" in run_octave(octave, tmp_path, code)


@pytest.mark.parametrize("has_ct", [True, False])
def test_compare_takes_a_folder_and_its_doses_by_name(tmp_path, has_ct):
    files = *slices() * has_ct, structure_set(), dicom.dose(), dicom.dose(share=0.5)
    folder = write(tmp_path / NUMBER, *files)
    with pytest.raises(InputError, match="FOLDER:dose1"):
        compare([folder])
    found = compare([f"{folder}:dose1", f"{folder}:dose2"], Protocol(prescription=30))
    medians = sorted(card.targets["PTV"]["D50"] for card in found.scorecards)
    assert medians == pytest.approx(dicom.gray(2, 125.5, -1.5) * np.array([0.5, 1]), abs=0.15)
    assert NUMBER not in "".join(found.names)
