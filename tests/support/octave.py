"""What the tests of the bridge to matRad share."""

import os
import subprocess
import sys
import time
from pathlib import Path

import psutil

from matrad_invrob.matrad.plugin import plugin_folder
from tests.support import ROOT

STAND_IN = Path(__file__).with_name("stand_in_matrad")
DEMO = ROOT / "matrad_invrob" / "data" / "demo.mat"
AWKWARD = 'Zoë\'s "x" $HOME %d `a` \\ ;&'


def quoted(text):
    return "'" + str(text).replace("'", "''") + "'"


def start_octave(octave, folder, code, *, matrad=STAND_IN, **environment):
    """Octave on ``code`` in ``folder``, with matRad, the plugin and ``folder/tmp`` for scratch."""
    scratch = Path(environment.pop("TMPDIR", folder / "tmp"))
    scratch.mkdir(exist_ok=True)
    (folder / "script.m").write_text(
        f"addpath({quoted(matrad)},{quoted(plugin_folder())}); matRad_cfg = matRad_rc(false);\n"
        f"matRad_cfg.disableGUI = true;\n{code}\n",
        encoding="utf-8",
    )
    defaults = {"TMPDIR": scratch, "MATRAD_INVROB_ENGINE": sys.executable}
    return subprocess.Popen(
        [octave, "--no-init-file", "--quiet", "script.m"],
        cwd=folder,
        env=os.environ | {key: str(value) for key, value in (defaults | environment).items()},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
        errors="replace",
    )


def run_octave(octave, folder, code, *, fails=False, **options):
    """All that Octave printed."""
    with start_octave(octave, folder, code, **options) as process:
        try:
            output, _ = process.communicate(timeout=900)
        finally:
            process.kill()
    assert (process.returncode != 0) == fails, output
    return output


def read_until(process, text):
    """The first line with ``text`` that a running process prints."""
    seen = []
    for line in process.stdout:
        if text in line:
            return line
        seen.append(line)
    raise AssertionError("".join(seen))


def survivors(processes, patience=0.0):
    """Those that still run; a dead one that nobody has collected yet does not count."""

    def runs(process):
        try:
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    deadline = time.monotonic() + patience
    while (left := list(filter(runs, processes))) and time.monotonic() < deadline:
        time.sleep(0.05)
    return left
