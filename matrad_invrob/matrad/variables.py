"""The variables of a file that MATLAB or Octave saved, whatever its format."""

import gzip
import io
import re
import struct
from collections.abc import Collection
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from zlib_ng import gzip_ng, zlib_ng

from matrad_invrob.errors import InputError
from matrad_invrob.files import PathLike
from matrad_invrob.matrad.formats import mat5, values
from matrad_invrob.matrad.formats.octave.binary import BinaryReader
from matrad_invrob.matrad.formats.octave.text import TextReader
from matrad_invrob.matrad.formats.values import SKIPPED, Place, Selector, Stream

_BUFFER = 2**16
_INFLATE_ERRORS: Any = (zlib_ng.error, gzip.BadGzipFile)  # zlib-ng mistypes its own
_STARTS_AS_TEXT = re.compile(rb"(\xef\xbb\xbf)?\s*#.*\n")
_HOW_TO_SAVE = "Save it with save('-v7', ...) or, in MATLAB, save('-v7.3', ...)."


def read_variables(path: PathLike, names: Collection[str] | None = None) -> dict[str, Any]:
    """The variables of a MAT file (v5 to v7.3) or of Octave's text or binary format.

    ``names`` limits what is decoded to these variables, or to fields such as "resultGUI.w".
    Names that the file lacks are left out. Nothing is squeezed:

    - numbers are arrays of two or more dimensions, and sparse matrices are CSC arrays;
    - text is ``str``, and a struct is a ``dict``;
    - an object is an ``Instance``, a ``dict`` of its properties with a ``class_name``;
    - cells and struct arrays are object arrays;
    - anything else, and each field that was not asked for, is ``Undecoded``.
    """

    def is_named(name: str, _: bool) -> bool:
        return names is None or any(
            f"{name}.".startswith(f"{asked}.") or asked.startswith(f"{name}.") for asked in names
        )

    return {k: v for k, v in read_selected(path, is_named).items() if v is not SKIPPED}


def read_selected(path: PathLike, selector: Selector) -> dict[str, Any]:
    """Every variable of the file, with ``SKIPPED`` for whatever the selector turns down."""
    try:
        with np.errstate(all="ignore"):  # any bits may stand where numbers should be
            return _read(Path(path), Place(selector, [0]))
    except MemoryError as error:
        raise InputError(
            f"{path}: declares more than fits in the memory that this process may use. If the file "
            "is not damaged, use a coarser grid or fewer beamlets."
        ) from error
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except EOFError as error:
        raise InputError(f"{path}: {values.truncated()}") from error
    except _INFLATE_ERRORS as error:
        raise InputError(f"{path}: {values.damaged('it cannot be decompressed')}") from error
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror or error}).") from error
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError, struct.error) as e:
        # The readers check what could do harm. Any other nonsense in a file ends up here.
        raise InputError(f"{path}: {values.damaged(str(e)[:200])}") from e


def _read(path: Path, top: Place) -> dict[str, Any]:
    size = path.stat().st_size
    if not path.is_file():
        raise InputError("is not a file. Give the name of a saved workspace.")
    if size > values.MAX_FILE_BYTES:
        raise InputError(
            f"has {size / 1e9:,.0f} GB; the limit is {values.MAX_FILE_BYTES // 10**9} GB. "
            "Save only ct, cst, pln and dij."
        )
    with _open(path) as stream:
        head = stream.read(512)
        stream.seek(0)
        if head.startswith(b"Octave-1-"):
            return BinaryReader(stream).variables(top)
        if head[124:128] in (b"\0\1IM", b"\1\0MI"):
            return mat5.read(partial(_open, path), top)
        if _STARTS_AS_TEXT.match(head) and (found := TextReader(stream).variables(top)):
            return found
    if head[124:128] in (b"\0\2IM", b"\2\0MI"):
        if _is_gzipped(path):
            raise InputError("is a gzipped MAT file of version 7.3. Unpack it first.")
        from matrad_invrob.matrad.formats import mat73

        return mat73.read(path, top)
    raise _refusal(head)


def _refusal(head: bytes) -> InputError:
    if not head:
        return InputError("is empty. Copy or save it again.")
    if head.startswith(b"MATLAB") and len(head) < 128:
        return values.truncated()
    if head.startswith(b"\x89HDF"):
        return InputError(f"is an HDF5 file, but not a MAT file of version 7.3. {_HOW_TO_SAVE}")
    if head.startswith(b"version https://git-lfs"):
        return InputError('is a Git LFS pointer, not the data. Run "git lfs pull".')
    if head.startswith((b"\xff\xfe", b"\xfe\xff")):
        return InputError(f"is UTF-16 text, which Octave does not write. {_HOW_TO_SAVE}")
    return InputError(f"is neither a MAT file nor a workspace saved by Octave. {_HOW_TO_SAVE}")


def _is_gzipped(path: Path) -> bool:
    with path.open("rb") as stream:
        return stream.read(2) == b"\x1f\x8b"


def _open(path: Path) -> Stream:
    if _is_gzipped(path):
        return io.BufferedReader(gzip_ng.open(path), _BUFFER)
    return path.open("rb", buffering=_BUFFER)
