"""Values and files in the forms in which they reach Octave unharmed."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from numpy.typing import NDArray

from matrad_invrob.errors import InputError
from matrad_invrob.files import PathLike
from matrad_invrob.matrad.formats.values import Instance, Undecoded
from matrad_invrob.matrad.variables import read_variables


def encoded(value: Any) -> Any:
    """With text as its bytes, because SciPy and Octave disagree on characters beyond ASCII."""
    if isinstance(value, str | Path):
        return {"utf8Bytes": np.frombuffer(os.fsencode(value), np.uint8)}
    if isinstance(value, Instance):
        return encoded({**value, "className": value.class_name})
    if isinstance(value, dict):
        return {key: encoded(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return tuple(map(encoded, value))
    if isinstance(value, np.ndarray) and value.dtype == object:
        return np.fromiter(map(encoded, value.flat), object, value.size).reshape(value.shape)
    if isinstance(value, np.ndarray) and value.dtype == np.int64:
        return value.astype(float)  # pyRadPlan's, with which matRad's arithmetic would round
    return np.zeros((0, 0)) if isinstance(value, Undecoded) else value


def decoded(codes: NDArray[Any]) -> str:
    """The text that Octave sent as bytes."""
    return codes.astype(np.uint8).tobytes().decode(errors="replace")


def stamp_of(path: PathLike) -> str:
    """What changes whenever the file does."""
    try:
        status = Path(path).stat()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from None
    return f"{status.st_dev}-{status.st_ino}-{status.st_size}-{status.st_mtime_ns}"


def file_for_octave(path: PathLike, folder: Path, copied: bool = False) -> dict[str, Any]:
    """What Octave is to load for ``path``: the file itself, or a plain copy in ``folder``.

    The stamp tells Octave whether it has loaded the file already.
    """
    stamp = stamp_of(path)
    try:
        with Path(path).open("rb") as stream:
            head = stream.read(128)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from None
    # Octave reads neither the cells of v7.3 nor objects, which the header of v7 points to.
    copied |= head.startswith(b"MATLAB") and (
        head[124:] in (b"\0\2IM", b"\2\0MI") or bool(head[116:124].strip(b"\0 "))
    )
    file = folder / f"{stamp}.mat" if copied else Path(path).absolute()
    if copied and not file.exists():
        variables = read_variables(path, ["ct", "cst", "pln", "stf"])
        try:
            scipy.io.savemat(file, encoded(variables), long_field_names=True)
        except (scipy.io.matlab.MatWriteError, OverflowError):
            file.unlink()
            raise InputError(f"{path}: too large for Octave. Evaluate it in MATLAB.") from None
    return {"path": file, "stamp": stamp, "copied": copied}
