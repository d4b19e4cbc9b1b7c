"""MatRadSession and its commands with real Octave and a stand-in for matRad."""

import os
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
import scipy.io
from click.testing import CliRunner

import matrad_invrob
from matrad_invrob.cli import main
from matrad_invrob.errors import InputError, InvRobError, InvRobWarning
from matrad_invrob.matrad.plugin import plugin_folder
from matrad_invrob.matrad.session.client import MatRadSession
from matrad_invrob.matrad.session.setup import beam_setup
from matrad_invrob.matrad.variables import read_variables
from tests.support.octave import AWKWARD, STAND_IN, quoted, read_until, run_octave, survivors

NAMES = ["[bold]Rückenmark 'α' %s", "Body"]  # noqa: RUF001


@pytest.fixture(scope="module")
def patient(octave, tmp_path_factory):
    folder = tmp_path_factory.mktemp("patient")
    run_octave(
        octave,
        folder,
        f"""
        ct = struct('x',[0 1 2],'y',[0 1],'z',0,'cubeDim',[2 3 1],'cubeHU',{{{{zeros(2,3)}}}});
        meta.Priority = 1;
        cst = {{0,{quoted(NAMES[0])},'TARGET',{{6}},meta; 1,'Body','OAR',{{(1:6)'}},meta}};
        save -binary patient.mat ct cst
        """,
    )
    return (folder / "patient.mat").rename(folder / f"{AWKWARD}.mat")


@pytest.fixture(scope="module")
def matrad(octave):
    with MatRadSession(STAND_IN, octave=octave) as session:
        yield session


def descendants():
    return set(psutil.Process().children(recursive=True))


def test_oct2py_174_objects_are_converted_before_the_workspace_is_saved(matrad, patient, tmp_path):
    out = tmp_path / f"{AWKWARD}.mat"
    case = matrad.compute_dij(patient, out, gantry_angles=[0, 90], scenarios="rndScen", fractions=5)
    assert [structure.name for structure in case.structures] == NAMES
    assert case.dose.toarray().tolist() == np.outer(range(1, 7), [1, 2]).tolist()
    assert case.fractions == 5
    saved = scipy.io.loadmat(out, simplify_cells=True, variable_names=["pln", "stf"])
    assert saved["pln"]["multScen"]["scenForProb"][1, 1] == 3
    assert saved["stf"][1]["model"]["className"] == "matRad_ScenarioModel"


def test_oct2py_215_a_result_with_objects_comes_back(matrad, patient, tmp_path):
    case = matrad.compute_dij(patient, tmp_path / "case.mat", gantry_angles=[0, 90], fractions=5)
    dose = matrad.calc_cubes(case, [1, 2], out=tmp_path / "result.mat")
    assert dose.cube.tolist() == (25 * np.arange(1, 7).reshape(2, 3, 1, order="F")).tolist()
    assert dose.indicators == {NAMES[0]: {"mean": 150}, "Body": {"mean": 87.5}}
    assert dose.dvh_dose.tolist() == [0, 150]
    assert dose.dvh["Body"] == pytest.approx([100, 100 / 6])
    result = read_variables(tmp_path / "result.mat")["resultGUI"]
    assert result["physicalDose"].max() == 30
    assert result["meta"]["model"]["model"] == "rndScen"


def test_matrad_328_one_beamlet_and_a_rewritten_workspace(matrad, patient, tmp_path):
    path = tmp_path / "case.mat"
    for fractions in (2, 3):
        case = matrad.compute_dij(patient, path, gantry_angles=0, fractions=fractions)
        assert case.dose.shape == (6, 1)
        assert matrad.calc_cubes(path, [1]).cube.max() == 6 * fractions


def test_a_stored_pln_fills_what_is_left_out(matrad, patient, tmp_path):
    first, second = tmp_path / "first.mat", tmp_path / "second.mat"
    matrad.compute_dij(patient, first, gantry_angles=[0, 9], couch_angles=[1, 2], bixel_width=7)
    case = matrad.compute_dij(
        first, second, modality="Protons", gantry_angles=[0, 9, 18], dose_grid=[2, 3, 4]
    )
    pln = scipy.io.loadmat(second, simplify_cells=True, variable_names=["pln"])["pln"]
    assert (case.modality, case.rbe) == ("protons", 1.1)
    assert pln["propStf"]["bixelWidth"] == 7
    assert pln["propStf"]["couchAngles"].tolist() == [0, 0, 0]
    assert pln["propDoseCalc"]["doseGrid"]["resolution"] == {"x": 2, "y": 3, "z": 4}


@pytest.mark.parametrize(
    ("setup", "message"),
    [
        ({}, "Give the gantry angles"),
        ({"gantry_angles": [0, 1, 2], "couch_angles": [0, 1]}, "3 gantry angles but 2 couch"),
        ({"gantry_angles": [0], "pln": {"machine": "fail"}}, 'no machine "fail" at 100 %'),
        ({"gantry_angles": [np.nan]}, "gantry angles: expected finite"),
        ({"dose_grid": [3, 3]}, "dose grid: expected 1 or 3"),
        ({"bixel_width": 0}, "bixel width: expected more than 0"),
        ({"modality": "proton"}, 'Did you mean "protons"'),
        ({"scenarios": "wcScene"}, 'Did you mean "wcScen"'),
        ({"pln": {"multScen": "worst"}}, 'No scenario model "worst"'),
        ({"pln": {"propStf.a b": 1}}, "pln.propStf.a b: is not the name of a field"),
        ({"pln": {"propStf.x": None}}, "pln.propStf.x: expected text"),
    ],
)
def test_a_bad_setup_is_named_and_spares_the_output(matrad, patient, tmp_path, setup, message):
    out = tmp_path / "case.mat"
    out.write_text("earlier work")
    with pytest.raises(InputError, match=message):
        matrad.compute_dij(patient, out, **setup)
    assert out.read_text() == "earlier work"


def test_a_misspelt_field_of_pln_is_pointed_out():
    with pytest.warns(InvRobWarning, match='Did you mean "propStf"'):
        beam_setup(*[None] * 7, {"propSft.bixelWidth": 3})


def test_bad_files_and_weights_are_named(matrad, patient, tmp_path):
    case = matrad.compute_dij(patient, tmp_path / "case.mat", gantry_angles=[0, 90])
    (tmp_path / "notes.mat").write_text("not a workspace")
    for workspace, w, message in [
        (case, [1, 2, 3], "3 weights, but the workspace has 2 beamlets"),
        (case, [1, np.nan], "w: expected finite"),
        (patient, [1], "no dij.* Also no pln"),
        (tmp_path / "absent.mat", [1], "absent.mat: cannot be read"),
        (tmp_path / "notes.mat", [1], "neither a MAT file"),
    ]:
        with pytest.raises(InputError, match=message):
            matrad.calc_cubes(workspace, w)
    with pytest.raises(InputError, match="is also the input"):
        matrad.calc_cubes(case, [1, 2], out=tmp_path / "case.mat")


def test_missing_octave_or_matrad_says_how_to_name_it(tmp_path, monkeypatch):
    monkeypatch.delenv("MATRAD_ROOT", raising=False)
    monkeypatch.delenv("OCTAVE_EXECUTABLE", raising=False)
    monkeypatch.setenv("PATH", str(tmp_path))
    for arguments, message in [
        ({}, "MATRAD_ROOT"),
        ({"matrad_root": tmp_path}, "has no matRad_rc.m"),
        ({"matrad_root": STAND_IN}, "not on the PATH. Install GNU Octave"),
        ({"matrad_root": STAND_IN, "octave": tmp_path / "absent"}, "no such program"),
    ]:
        with pytest.raises(InputError, match=message):
            MatRadSession(**arguments)


def test_octave_may_be_a_command_of_several_words(octave, tmp_path, monkeypatch):
    wrapper = tmp_path / "my wrapper"
    wrapper.write_text(f'#!/bin/sh\necho "$1" > "{tmp_path}/told"\nshift\nexec "$@"\n')
    wrapper.chmod(0o755)
    monkeypatch.setenv("OCTAVE_EXECUTABLE", shlex.join([str(wrapper), "two words", octave]))
    which = shutil.which
    # Under Python 3.11 on Windows, it calls lower() on its argument.
    monkeypatch.setattr(shutil, "which", lambda name: name.lower() and which(name))
    MatRadSession(STAND_IN).close()
    assert (tmp_path / "told").read_text() == "two words\n"


def test_oct2py_126_an_octave_that_hangs_is_stopped(octave, patient, tmp_path):
    before = descendants()
    with MatRadSession(STAND_IN, octave=octave) as session:
        started = descendants() - before
        assert any("octave" in process.name() for process in started)
        session._timeout = 1.0  # the start may take longer on a busy machine
        with pytest.raises(InvRobError, match=r"did not finish computing the dij .* within 1 s"):
            session.compute_dij(
                patient, tmp_path / "o.mat", gantry_angles=0, pln={"machine": "hang"}
            )
        assert not any(process.is_running() for process in started)
        with pytest.raises(InvRobError, match="session is closed"):
            session.calc_cubes(patient, [1])


@pytest.mark.parametrize("machine", ["die", "quit"])
def test_oct2py_283_an_octave_that_dies_is_reported(
    octave, patient, tmp_path, monkeypatch, machine
):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    before = descendants()
    session = MatRadSession(STAND_IN, octave=octave)
    started = descendants() - before
    with pytest.raises(InvRobError, match="ended while computing the dij"):
        session.compute_dij(patient, tmp_path / "o.mat", gantry_angles=0, pln={"machine": machine})
    assert not survivors(started) and descendants() <= before
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("body", "timeout", "message"),
    [("exec sleep 600", 4, "did not finish starting"), ("exit 1", 60, "ended while starting")],
)
def test_oct2py_126_an_octave_that_never_starts(tmp_path, body, timeout, message):
    program = tmp_path / "my octave"
    program.write_text(f'#!/bin/sh\necho $$ > "{tmp_path}/pid"\n{body}\n')
    program.chmod(0o755)
    with pytest.raises(InvRobError, match=message):
        MatRadSession(STAND_IN, octave=program, timeout=timeout)
    for written in tmp_path.glob("pid"):
        assert not psutil.pid_exists(int(written.read_text()))


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_stopped_command_leaves_no_octave(octave, patient, tmp_path, monkeypatch, stop):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    words = ["dij", patient, "--out", tmp_path / "o.mat", "--gantry-angles", "0"]
    words += ["--pln", "machine=hang", "--matrad-root", STAND_IN, "--octave", octave]
    with subprocess.Popen(
        [sys.executable, "-m", "matrad_invrob", *words],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as command:
        read_until(command, "beam 1 of 1")
        started = psutil.Process(command.pid).children(recursive=True)
        command.send_signal(stop)
        assert "Traceback" not in command.communicate(timeout=60)[0]
    assert len(started) >= 2 and not survivors(started, patience=20)
    assert not list(tmp_path.iterdir())


def test_a_folder_with_accents_may_hold_the_package_matrad_and_temporary_files(
    octave, patient, tmp_path
):
    home = tmp_path / "Zoë's $HOME %d"
    shutil.copytree(STAND_IN, home / "matRad")
    shutil.copytree(Path(matrad_invrob.__file__).parent, home / "matrad_invrob")
    shutil.copytree(plugin_folder(), home / "matrad_invrob/octave", dirs_exist_ok=True)
    words = ["dij", patient, "--out", "o.mat", "--gantry-angles", "0", "--matrad-root", "matRad"]
    environment = os.environ | {"TMPDIR": str(home)}
    subprocess.run([sys.executable, "-m", "matrad_invrob", *words], cwd=home, env=environment)
    assert {path.name for path in home.iterdir()} == {"matRad", "matrad_invrob", "o.mat"}


def test_the_commands_go_from_a_patient_to_a_table(octave, patient, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MATRAD_ROOT", str(STAND_IN))
    words = ["--gantry-angles", "0,90", "--fractions", "5", "--pln", "propStf.isoCenter=[1,2,3]"]
    made = CliRunner().invoke(main, ["dij", str(patient), "--out", "case.mat", *words])
    assert made.exit_code == 0, made.output
    assert "2 beamlets" in made.stdout
    scipy.io.savemat("plan.mat", {"w": [[1.0], [2.0]]})
    shown = CliRunner().invoke(main, ["dose", "case.mat", "plan.mat", "--out", "result.mat"])
    assert shown.exit_code == 0, shown.output
    assert "[bold]Rückenmark" in shown.stdout and "87.50" in shown.stdout
    assert read_variables("result.mat")["resultGUI"]["w"].tolist() == [[1], [2]]


@pytest.mark.parametrize(
    "words", [["--gantry-angles", "0,x"], ["--pln", "machine"], ["--pln", "a=[1 2]"]]
)
def test_the_dij_command_refuses_what_it_cannot_parse(words):
    result = CliRunner().invoke(main, ["dij", "patient.mat", "--out", "o.mat", *words])
    assert result.exit_code == 2 and words[0] in result.stderr


def test_octave_path_prints_the_folder_of_the_plugin():
    printed = CliRunner().invoke(main, ["octave-path"]).stdout.strip()
    assert (Path(printed) / "matRad_invRobFront.m").is_file()
