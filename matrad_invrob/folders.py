"""Folders for output."""

from pathlib import Path

from matrad_invrob.errors import InputError
from matrad_invrob.files import PathLike


def make_folder(path: PathLike) -> Path:
    """The folder, made along with its parents if it is not there."""
    try:
        Path(path).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot be made a folder ({error.strerror}).") from error
    return Path(path)
