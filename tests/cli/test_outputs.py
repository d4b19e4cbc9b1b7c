"""No command loses a file, and no error of the file system loses a run."""

import errno
import os
import shutil
from pathlib import Path

import click
import numpy as np
import pytest
import scipy.io
from click.testing import CliRunner

from matrad_invrob import InvRobWarning, compute_cohort, files, load_protocol
from matrad_invrob.cli import main
from tests.support.small_case import SHAPE, checked_front, protocol_text, save_case
from tests.support.workspaces import cell

FRONT = "front case.mat p.toml --tolerance 0.2"
WRITERS = {
    "front.mat": f"{FRONT} --out",
    "plan.mat": "pick front.mat --out",
    "report.html": "report plan.mat --out",
}


def run(line):
    result = CliRunner().invoke(main, line.split(), catch_exceptions=False)
    return result.exit_code, result.output


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("made")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        save_case(folder / "case.mat")
        Path("p.toml").write_text(protocol_text())
        for name, line in WRITERS.items():
            assert run(f"{line} {name}")[0] == 0
        assert run("front case.mat p.toml --tolerance 0.003 --out fine.mat")[0] == 0
        Path("page.html").write_text("<!doctype html><title>Mine</title>")
        plan = {k: v for k, v in scipy.io.loadmat("plan.mat").items() if k[0] != "_"}
        scipy.io.savemat("session.mat", plan | {"ct": {"cubeHU": cell(np.ones(SHAPE))}})
    return folder


@pytest.fixture(autouse=True)
def folder(made, tmp_path, monkeypatch):
    shutil.copytree(made, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(files, "_PAUSES", (0, 0, 0))
    return tmp_path


def lock(monkeypatch, suffix, times):
    """Refuse to replace such a file that often, as Windows does while it is open elsewhere."""
    replace, refusals = Path.replace, iter(range(times))

    def locked(source, target):
        if str(target).endswith(suffix) and next(refusals, None) is not None:
            raise PermissionError(errno.EACCES, "Access is denied")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", locked)


def test_every_command_with_an_output_is_guarded():
    context = click.Context(main)
    for name in main.list_commands(context):
        params = main.get_command(context, name).params
        # A file that is opened with "x" replaces none.
        flags = {flag for p in params for flag in p.opts if "x" not in getattr(p.type, "mode", "")}
        assert "--force" in flags or not flags & {"--out", "--draft"}, name


@pytest.mark.parametrize(
    ("line", "own"),
    [
        *((line, name) for name, line in WRITERS.items()),
        ("optimize case.mat p.toml --out", "plan.mat"),
        ("assess case.mat --plan plan.mat --front front.mat --out", "plan.mat"),
        ("navigate front.mat --no-browser --out", "plan.mat"),
        ("inspect case.mat --draft", None),
        ("dose case.mat plan.mat --out", None),
        ("dij case.mat --out", "case.mat"),
    ],
)
def test_a_file_of_another_kind_survives(line, own):
    for other in {*WRITERS, "case.mat", "p.toml", "page.html", "session.mat"} - {own}:
        shutil.copy(other, "target")
        status, output = run(f"{line} target")
        assert status == 2 and "--force" in output, (other, output)
        assert Path("target").read_bytes() == Path(other).read_bytes()


@pytest.mark.parametrize("name", ["front.mat", "plan.mat"])
def test_what_may_be_replaced(name):
    line, target = f"{WRITERS[name]} target", Path("target")
    target.touch()
    assert run(line)[0] == run(line)[0] == 0
    target.chmod(0o444)
    assert "write-protected" in run(line)[1]
    target.chmod(0o644)
    shutil.copy("case.mat", target)
    assert run(f"{line} --force")[0] == 0
    assert np.array_equal(scipy.io.loadmat("target")["w"], scipy.io.loadmat(name)["w"])
    assert "is an input" in run(f"{WRITERS[name]} {line.split()[1]} --force")[1]


def test_dij_keeps_the_workspace_of_another_patient(monkeypatch):
    monkeypatch.delenv("MATRAD_ROOT", raising=False)
    shutil.copy("case.mat", "same.mat")
    assert "Where is matRad" in run("dij case.mat --out same.mat")[1]
    assert "another CT" in run("dij session.mat --out same.mat")[1]
    assert "Where is matRad" in run("dij session.mat --out same.mat --force")[1]


def test_files_that_a_command_names_itself_are_guarded_too():
    Path("parts").mkdir()
    shutil.copy("case.mat", "parts/dvh.png")
    status, output = run("report plan.mat --out report.html --figures parts")
    assert status == 2 and "dvh.png: is a workspace" in output
    shutil.copy("case.mat", "parts/plan.mat")
    assert "plan.mat: is a workspace" in run("demo --out parts")[1]
    for name in ("dvh.png", "plan.mat"):
        assert Path("parts", name).read_bytes() == Path("case.mat").read_bytes()


def test_the_guard_ends_with_its_command():
    assert run("pick front.mat")[0] == 2
    with files.atomic_write("p.toml") as stream:
        stream.write(b"new")
    assert Path("p.toml").read_text() == "new"


@pytest.mark.parametrize(
    "line",
    [
        f"{FRONT} --out {'x' * 300}",
        f"{FRONT} --out p.toml/f.mat",
        f"{FRONT} --out f.mat --refine {'x' * 300}",
        f"front {'x' * 300} p.toml --out f.mat",
        f"front case.mat {'x' * 300} --out f.mat",
        f"pick front.mat --out f.mat --workspace {'x' * 300}",
        f"report plan.mat --out r.html --figures {'x' * 300}",
        f"demo --out {'x' * 300}",
    ],
    ids=range(8),
)
def test_an_error_of_the_file_system_is_one_line(line):
    status, output = run(line)
    assert status == 2 and output.startswith("Error: ") and output.count("\n") == 1


@pytest.mark.skipif(os.name == "nt", reason="makes a named pipe")
def test_only_regular_files_are_replaced():
    os.mkfifo("pipe")
    assert "a device or a pipe" in run(f"{FRONT} --out pipe --force")[1]
    assert Path("pipe").is_fifo()


def test_refining_keeps_its_plans_whatever_the_checkpoint():
    fine, rough = checked_front("fine.mat"), checked_front("front.mat")
    assert fine["r"].size > rough["r"].size
    shutil.copy("front.mat", "f.mat.checkpoint")
    assert "is not used" in run(f"{FRONT} --refine fine.mat --out f.mat")[1]
    assert np.array_equal(checked_front("f.mat")["w"], fine["w"])

    # A checkpoint that grew from the front is its continuation.
    assert run(f"{FRONT} --tolerance 0.01 --refine front.mat --out grown.mat")[0] == 0
    shutil.copy("grown.mat", "f.mat.checkpoint")
    assert "Resuming" in run(f"{FRONT} --refine front.mat --out f.mat")[1]
    assert np.array_equal(checked_front("f.mat")["w"], checked_front("grown.mat")["w"])

    shutil.copy("fine.mat", "f.mat.checkpoint")
    assert "kept as f.mat.checkpoint.1" in run(f"{FRONT} --refine front.mat --out f.mat")[1]
    assert Path("f.mat.checkpoint.1").read_bytes() == Path("fine.mat").read_bytes()


@pytest.mark.parametrize("trouble", ["locked", "folder", "long name", "workspace", "damaged"])
def test_trouble_with_the_checkpoint_ends_no_run(trouble, monkeypatch):
    out = "f" * 250 if trouble == "long name" else "f.mat"
    checkpoint, workspace = Path(f"{out}.checkpoint"), Path("case.mat").read_bytes()
    if trouble == "locked":
        lock(monkeypatch, ".checkpoint", 1000)
    elif trouble == "folder":
        checkpoint.mkdir()
    elif trouble != "long name":
        checkpoint.write_bytes(workspace if trouble == "workspace" else workspace[:300])
    status, output = run(f"{FRONT} --out {out}")
    assert status == 0 and output.count("Note: ") == 1 and "checkpoint" in output, output
    assert checked_front(out)["gap"] <= 0.2
    assert trouble != "workspace" or checkpoint.read_bytes() == workspace
    assert trouble != "damaged" or not checkpoint.exists()
    assert not list(Path().glob(".*.part"))


def test_a_brief_lock_is_waited_for_and_a_lasting_one_loses_no_front(monkeypatch):
    lock(monkeypatch, "f.mat", 3)
    assert run(f"{FRONT} --out f.mat")[0] == 0
    lock(monkeypatch, "g.mat", 1000)
    status, output = run(f"{FRONT} --out g.mat")
    assert status == 2 and "kept in g.mat.checkpoint" in output
    assert np.array_equal(checked_front("g.mat.checkpoint")["w"], checked_front("f.mat")["w"])


def test_a_cohort_goes_on_without_its_summary_and_spares_other_files(monkeypatch):
    def statuses(**settings):
        cases, protocol = ["case.mat", save_case(Path("b.mat"), 1)], load_protocol("p.toml")
        return [r.status for r in compute_cohort(cases, protocol, ".", tolerance=0.5, **settings)]

    shutil.copy("plan.mat", "case.front.mat")
    Path("summary.csv").write_text("my,own\n")
    with pytest.warns(InvRobWarning, match="summary is not up to date"):
        assert statuses()[1] == "computed"
    assert Path("summary.csv").read_text() == "my,own\n"
    assert Path("case.front.mat").read_bytes() == Path("plan.mat").read_bytes()
    lock(monkeypatch, "summary.csv", 4)
    with pytest.warns(InvRobWarning) as notes:
        assert statuses(force=True) == ["computed", "skipped"]
    assert "Access is denied" in str(notes[0].message) and "again" in str(notes[1].message)
    assert "skipped" in Path("summary.csv").read_text("utf-8-sig")
