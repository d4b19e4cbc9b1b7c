"""An Octave behind oct2py that can always be stopped.

Importing oct2py starts an Octave with no time limit and changes the environment; its calls swallow
Ctrl-C, and their time limit needs an Octave that still answers. So oct2py runs in a child process,
and ending that process and its descendants is the one answer to every failure.
"""

import contextlib
import os
import pickle
import queue
import shlex
import shutil
import subprocess
import sys
import tempfile
import threading
import time
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any

import psutil

from matrad_invrob.errors import InputError, InvRobError
from matrad_invrob.files import PathLike


def find_octave(octave: PathLike | None) -> tuple[Path, list[str]]:
    """The given program, else the one in OCTAVE_EXECUTABLE, else the one on the PATH.

    It may be a command such as "xvfb-run octave", whose further words are returned too.
    """
    named = os.fspath(octave or os.environ.get("OCTAVE_EXECUTABLE", ""))
    commands = [[named], _words(named)] if named else [["octave-cli"], ["octave"]]
    for name, *words in commands:
        # As text: under Python 3.11 on Windows, which() fails on a Path.
        if found := shutil.which(os.path.expanduser(name)):  # noqa: PTH111
            return Path(found).absolute(), words
    raise InputError(
        (f"{named}: no such program." if named else "Octave is not on the PATH.")
        + " Install GNU Octave, and name its octave-cli with --octave or OCTAVE_EXECUTABLE."
    )


def _words(command: str) -> list[str]:
    try:
        # On Windows a backslash parts folders, and escapes nothing.
        return shlex.split(command.replace(os.sep, "/")) or [command]
    except ValueError:
        return [command]


class OctaveProcess:
    """Calls the .m files in ``functions``. Any failure closes it, which removes ``folder``."""

    def __init__(self, octave: Path, words: list[str], functions: Path) -> None:
        self.octave = octave
        self.folder = Path(tempfile.mkdtemp(prefix="invrob-session-"))
        self._log = self.folder / "oct2py.log"
        self._replies: queue.Queue[tuple[str, Any]] = queue.Queue()
        self._family: set[psutil.Process] = set()
        environment = {
            # oct2py splits the program's path at spaces, differently on each system.
            "PATH": f"{octave.parent}{os.pathsep}{os.environ.get('PATH', '')}",
            "OCTAVE_EXECUTABLE": shlex.join([octave.name, *words]),
            # Paths that pass through oct2py must have neither quotes nor accents.
            "OCTAVE_PATH": os.pathsep.join([str(functions), os.environ.get("OCTAVE_PATH", "")]),
            "OCT2PY_TEMP_DIR": ".",
            "TMPDIR": str(self.folder),
            "OCT2PY_BACKEND": "disable",
            "OCT2PY_KEEP_MATLAB_SHAPES": "true",
            "OCT2PY_LOAD_OCTAVERC": "false",
        }
        with self._log.open("wb") as log:
            self._worker = subprocess.Popen(
                [sys.executable, "-P", Path(__file__).with_name("worker.py"), self.folder],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                cwd=self.folder,
                env=os.environ | environment,
                start_new_session=True,  # Ctrl-C must not end it before its Octave is known
            )
        self._family.add(psutil.Process(self._worker.pid))
        self.close = weakref.finalize(self, _end, self._worker, self._family, self.folder)
        threading.Thread(target=_listen, args=(self._worker, self._replies), daemon=True).start()

    def check_open(self) -> None:
        """Refuse to go on once it is closed."""
        if not self.close.alive:
            raise InvRobError("This matRad session is closed. Start a new one.")

    def call(
        self, *request: Any, doing: str, timeout: float | None, on_line: Callable[[str], None]
    ) -> Any:
        """The value of the function ``request[0]`` for the other items, within ``timeout`` s."""
        self.check_open()
        try:
            assert self._worker.stdin
            with contextlib.suppress(OSError):  # a dead worker is reported below
                pickle.dump(request, self._worker.stdin)
                self._worker.stdin.flush()
            return self._await(doing, timeout, on_line)
        except BaseException:
            self.close()
            raise

    def _await(self, doing: str, timeout: float | None, on_line: Callable[[str], None]) -> Any:
        start = time.monotonic()
        last_line = ""
        while timeout is None or time.monotonic() - start < timeout:
            try:
                kind, value = self._replies.get(timeout=0.2)
            except queue.Empty:
                continue
            if kind == "line":
                last_line = value.strip() or last_line
                on_line(value)
            elif kind == "result":
                _add_descendants(self._family)
                return value
            else:
                printed = last_line or self._log.read_text(errors="replace").strip() or value
                last_line = printed.rpartition("\n")[2][-300:]
                raise InvRobError(
                    f"Octave ({self.octave}) ended while {doing}. Check that it runs by itself "
                    "and has enough memory." + (f" Last output: {last_line}" if last_line else "")
                )
        raise InvRobError(
            f"Octave ({self.octave}) did not finish {doing} within {timeout:g} s and was stopped. "
            "If the work is that long, raise the timeout."
        )


def _listen(worker: "subprocess.Popen[bytes]", replies: "queue.Queue[tuple[str, Any]]") -> None:
    assert worker.stdout
    with worker.stdout, contextlib.suppress(EOFError, OSError, pickle.UnpicklingError):
        while True:
            replies.put(pickle.load(worker.stdout))
    replies.put(("dead", ""))


def _add_descendants(family: set[psutil.Process]) -> None:
    """Remembered, since a process whose parent has died can no longer be found through it."""
    for process in list(family):
        with contextlib.suppress(psutil.Error):
            family.update(process.children(recursive=True))


def _end(worker: "subprocess.Popen[bytes]", family: set[psutil.Process], folder: Path) -> None:
    _add_descendants(family)
    assert worker.stdin
    with contextlib.suppress(OSError, subprocess.TimeoutExpired):
        worker.stdin.close()  # on which the worker ends its Octave and collects it
        worker.wait(5)
    for process in family:
        with contextlib.suppress(psutil.Error):
            process.kill()
    worker.wait()
    shutil.rmtree(folder, ignore_errors=True)
