"""A file for each workspace of a cohort, so that none replaces that of another."""

import filecmp
import hashlib
import os
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

from matrad_invrob.errors import InputError
from matrad_invrob.files import PathLike
from matrad_invrob.study.files.storage import StoredFile

_FOLDERS_IN_A_NAME = 3


def files_for(workspaces: Iterable[PathLike], folder: Path, suffix: str) -> dict[Path, Path]:
    """Each distinct workspace, in order and absolute, with its file in ``folder``.

    A workspace keeps the file that it has. Otherwise it gets its shortest name that no other of
    the cohort could have, and that is not in use for another workspace that still exists.
    """
    given = {os.path.realpath(path): Path(os.path.abspath(path)) for path in workspaces}  # noqa: PTH100
    names = {path: [stem + suffix for stem in _stems(path)] for path in given.values()}
    # Windows and macOS do not tell letter cases apart.
    wanted = Counter(name.casefold() for own in names.values() for name in own)
    files: dict[Path, Path] = {}
    taken: set[str] = set()
    for path, own in names.items():
        owners = {n: _owner(folder / n, given) for n in own if n.casefold() not in taken}
        kept = [name for name, owner in owners.items() if owner and _is_copy(path, owner, given)]
        free = [n for n, owner in owners.items() if not owner and wanted[n.casefold()] == 1]
        name = [*kept, *free, own[-1]][0]
        taken.add(name.casefold())
        files[path] = folder / name
    return files


def _stems(path: Path) -> list[str]:
    """Like "ct", "anna_ct", "liver_anna_ct" and, as a last resort, "ct_3fa2c91b"."""
    parts = [*path.parts[1:-1][-_FOLDERS_IN_A_NAME:], path.stem]
    stems = ["_".join(parts[-count:]) for count in range(1, len(parts) + 1)]
    return [*stems, f"{path.stem}_{hashlib.sha256(os.fsencode(path)).hexdigest()[:8]}"]


def _owner(file: Path, given: dict[str, Path]) -> str | None:
    """The existing workspace whose result is in this file, or that this file is."""
    try:
        recorded = StoredFile(file).texts("workspace")
    except InputError:
        return os.path.realpath(file) if os.path.realpath(file) in given else None
    return next(map(os.path.realpath, filter(os.path.isfile, recorded)), None)


def _is_copy(path: Path, owner: str, given: dict[str, Path]) -> bool:
    """Whether ``path`` is the owner, or a copy that stands in for it in this cohort."""
    if owner in given:
        return given[owner] == path
    try:
        return filecmp.cmp(path, owner, shallow=False)
    except OSError:
        return False
