"""run.py mends a .venv that it cannot use, and keeps one that it can."""

import os
import runpy
import shutil
from pathlib import Path

import pytest


@pytest.mark.skipif(os.name == "nt", reason="makes links")
@pytest.mark.parametrize("damage", ["copy that cannot start", "link to nothing", "no pyvenv.cfg"])
def test_a_half_made_environment_is_mended(tmp_path, damage):
    script = runpy.run_path(shutil.copy(Path(__file__).parents[1] / "run.py", tmp_path))
    home, python = script["HOME"], script["PYTHON"]
    script["prepare"]()
    (stamp := home / "installed-0").touch()
    (own := home / "lib" / "users_own").touch()
    script["prepare"]()
    assert python.is_symlink() and stamp.exists()

    (home / "pyvenv.cfg" if damage == "no pyvenv.cfg" else python).unlink()
    if damage == "link to nothing":
        python.symlink_to(tmp_path / "gone")
    elif damage == "copy that cannot start":
        python.write_text("#!/bin/sh\nexit 134\n")
        python.chmod(0o755)
    script["prepare"]()
    assert script["succeeds"]("-c", f"import sys; assert sys.prefix == {str(home)!r}")
    assert own.exists() and not stamp.exists()
