"""Writing files so that a failure never damages what was there."""

import os
import secrets
import stat
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import BinaryIO, TypeAlias

from matrad_invrob.errors import InputError

PathLike: TypeAlias = str | os.PathLike[str]
Guard: TypeAlias = Callable[[Path, Path], None]

# Seconds between tries. On Windows, a virus scanner or an indexer briefly locks each new file.
_PAUSES = (0.02, 0.05, 0.1, 0.25, 0.5, 1.0)
_guard: ContextVar[Guard | None] = ContextVar("guard", default=None)


@contextmanager
def guarded_by(guard: Guard | None) -> Iterator[None]:
    """Show ``guard`` each file that is about to be replaced, and its successor. It may raise."""
    before = _guard.set(guard)
    try:
        yield
    finally:
        _guard.reset(before)


def check_writable(path: PathLike) -> None:
    """Refuse an output path before long work is spent on it."""
    with _scratch_for(Path(path)) as scratch:
        scratch.touch(exist_ok=False)  # os.access does not know Windows's or a server's rules


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """A binary stream whose content replaces ``path`` only once it is complete."""
    target = Path(path)
    with _scratch_for(target) as scratch:
        with scratch.open("xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if (guard := _guard.get()) and target.exists():
            guard(target, scratch)
        patiently(lambda: scratch.replace(target))


@contextmanager
def _scratch_for(target: Path) -> Iterator[Path]:
    """A free name beside the target. Errors of the file system become ours."""
    scratch = target.parent / f".{secrets.token_hex(6)}.part"
    try:
        with suppress(FileNotFoundError):
            mode = target.stat().st_mode
            if not stat.S_ISREG(mode):
                what = "a folder" if stat.S_ISDIR(mode) else "a device or a pipe"
                raise InputError(f"{target}: is {what}. Give a file name.")
        if not target.parent.is_dir():
            raise InputError(f"{target}: the folder {target.parent} does not exist.")
        yield scratch
    except OSError as error:
        raise InputError(f"{target}: cannot be written ({error.strerror or error}).") from error
    finally:
        with suppress(OSError):
            scratch.unlink()


def patiently(step: Callable[[], object]) -> None:
    """Take a step on a file, waiting up to two seconds for another program to let go of it."""
    for pause in _PAUSES:
        with suppress(PermissionError, BlockingIOError):
            step()
            return
        time.sleep(pause)
    step()


def make_folder(path: PathLike) -> Path:
    """The folder, made along with its parents if it is not there."""
    try:
        Path(path).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot be made a folder ({error.strerror}).") from error
    return Path(path)
