"""Runs a command for the plugin, which has no portable way to watch or stop a process.

They talk through files in a folder: the command prints to ``output.txt`` and ``errors.txt``, and
its exit status is written to ``status.txt``, with a line feed. It is stopped once the file
``running`` or the calling process is gone. ``detach`` runs this file as a script.
"""

import contextlib
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

_LOOK_SECONDS = 0.1  # between looks at the caller: soon enough for Ctrl-C
_CANNOT_START, _SIGNALLED = 127, 128  # as a shell reports them


def detach(folder: Path, caller: int, command: Sequence[str]) -> None:
    """Start the command and return at once."""
    with (folder / "output.txt").open("ab") as output, (folder / "errors.txt").open("ab") as errors:
        subprocess.Popen(
            [sys.executable, "-P", __file__, folder, str(caller), *command],
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=errors,
            # Ctrl-C is for the caller, which then asks for the stop.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )


def _watch(folder: Path, caller: int, command: Sequence[str]) -> int:
    import psutil

    try:
        owner = psutil.Process(caller)
    except psutil.Error:
        owner = None  # as from inside a sandbox
    try:
        child = subprocess.Popen(command, stdin=sys.stdin, stdout=sys.stdout, stderr=sys.stderr)
    except OSError as error:
        print(error, file=sys.stderr, flush=True)
        return _CANNOT_START
    while (folder / "running").exists() and (owner is None or owner.is_running()):
        with contextlib.suppress(subprocess.TimeoutExpired):
            status = child.wait(_LOOK_SECONDS)
            return status if status >= 0 else _SIGNALLED - status
    # On Windows the program is a launcher, and the engine its child.
    for process in psutil.Process().children(recursive=True):
        with contextlib.suppress(psutil.Error):
            process.kill()
    child.wait()
    return _SIGNALLED


if __name__ == "__main__":
    _folder, _status = Path(sys.argv[1]), _CANNOT_START
    try:
        _status = _watch(_folder, int(sys.argv[2]), sys.argv[3:])
    finally:
        with contextlib.suppress(OSError):
            (_folder / "status.txt").write_text(f"{_status}\n")
