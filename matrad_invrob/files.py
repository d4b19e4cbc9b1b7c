"""Writing files so that a failure never damages what was there."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, TypeAlias

from matrad_invrob.errors import InputError

PathLike: TypeAlias = str | os.PathLike[str]


def check_writable(path: PathLike) -> None:
    """Refuse an output path before long work is spent on it."""
    target = Path(path)
    if target.is_dir():
        raise InputError(f"{target}: is a folder. Give a file name.")
    if not target.parent.is_dir():
        raise InputError(f"{target}: the folder {target.parent} does not exist.")
    if not os.access(target.parent, os.W_OK):
        raise InputError(f"{target}: no permission to write in {target.parent}.")


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """A binary stream whose content replaces ``path`` only once it is complete."""
    check_writable(path)
    target = Path(path)
    scratch = target.with_name(f".{secrets.token_hex(6)}.part")
    try:
        with scratch.open("xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        scratch.replace(target)
    except OSError as error:
        raise InputError(f"{target}: cannot be written ({error.strerror}).") from error
    finally:
        scratch.unlink(missing_ok=True)


def make_folder(path: PathLike) -> Path:
    """The folder, made along with its parents if it is not there."""
    try:
        Path(path).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot be made a folder ({error.strerror}).") from error
    return Path(path)
