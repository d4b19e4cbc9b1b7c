"""Run matrad-invrob from a clone where only Python is installed.

python run.py demo          any command of matrad-invrob, with its arguments
python run.py test          the tests; further arguments go to pytest
python run.py lint          ruff on all code, and mypy on the source

The first call makes a virtual environment in .venv and installs what is needed into it.
"""

import hashlib
import os
import signal
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
HOME = ROOT / ".venv"
PYTHON = HOME / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


def succeeds(*words: str) -> bool:
    """Whether the environment's Python starts, and ends well with these arguments."""
    try:
        return subprocess.run([PYTHON, *words], capture_output=True).returncode == 0
    except OSError:
        return False


def prepare() -> None:
    """Make the environment, or mend one that is half made or has lost its Python."""
    if not succeeds("-c", "import sys; sys.exit(sys.prefix == sys.base_prefix)"):
        for stale in [*PYTHON.parent.glob("python*"), *HOME.glob("installed-*")]:
            stale.unlink()
        # Linked, as by "python -m venv": a copy of the interpreter may not find its library.
        venv.create(HOME, symlinks=os.name != "nt")


def install(extra: str) -> None:
    """Install the project with an extra, unless that was done for this pyproject.toml."""
    prepare()
    digest = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + extra.encode()).hexdigest()
    stamp = HOME / f"installed-{digest[:16]}"
    if not stamp.exists():
        print("Installing into .venv; this takes a minute or two, once.", file=sys.stderr)
        if not succeeds("-m", "pip", "--version") and not succeeds("-m", "ensurepip"):
            sys.exit("This Python cannot set up pip. On Debian or Ubuntu, install python3-venv.")
        call("pip", "install", "--quiet", "--editable", f".{extra}", folder=ROOT)
        stamp.touch()


def call(*words: str, folder: Path | None = None) -> None:
    """Run a module in the environment, and end with its status if it fails."""
    if status := subprocess.call([str(PYTHON), "-m", *words], cwd=folder):
        sys.exit(status)


def main(words: list[str]) -> None:
    # Ctrl-C is for the command, which saves its work; this script only waits for it.
    signal.signal(signal.SIGINT, lambda *_: None)
    if words[:1] == ["test"]:
        install("[test]")
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the cores go to the test processes
        spread = "--numprocesses=auto", "--maxprocesses=4", "--dist=worksteal"
        call("pytest", *spread, *words[1:], folder=ROOT)
    elif words == ["lint"]:
        install("[dev]")
        for check in (["ruff", "check"], ["ruff", "format", "--check"], ["mypy"]):
            call(*check, folder=ROOT)
    else:
        install("")
        call("matrad_invrob", *words)


if __name__ == "__main__":
    main(sys.argv[1:])
