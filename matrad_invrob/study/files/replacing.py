"""Which files a command may replace: those of the kind that it writes."""

import os
import re
import stat
from pathlib import Path

import numpy as np

from matrad_invrob.errors import InputError
from matrad_invrob.files import PathLike
from matrad_invrob.matrad.variables import read_selected, read_variables

DAMAGED = "damaged MAT file"
_HEAD = 2**15  # bytes, in which a report has its notice
_REPORT_NOTICE = b"<strong>Research software, not a medical device.</strong>"
_STARTS = {b"\x89PNG": "PNG figure", b"%PDF": "PDF figure", b'\xef\xbb\xbf"': "table"}
_WORKSPACE = {"ct", "cst", "pln", "stf", "dij", "dijSettings"}
_IMPORTED = re.compile(r"importVersion|importSettings|ct|cst|dose\d*")
_WAY_OUT = "Move it, choose another place, or give --force to replace it."


def kind_of(path: PathLike) -> str | None:
    """What a file holds, judged by its content; None if it is nothing that we know."""
    try:
        with Path(path).open("rb") as stream:
            head = stream.read(_HEAD)
    except OSError:
        return None
    if head.lstrip().startswith(b"<!doctype html>"):
        return "report" if _REPORT_NOTICE in head else None
    if head.startswith(b"<?xml"):
        return "SVG figure" if b"<svg" in head else None
    for start, kind in _STARTS.items():
        if head.startswith(start):
            return kind
    try:
        variables = read_selected(path, lambda name, _: name == "format")
    except InputError:
        return DAMAGED if head.startswith(b"MATLAB 5.0") else None
    marker, names = variables.get("format"), set(variables)
    # A session into which a plan was loaded has that plan's marker, and much else to lose.
    if "importVersion" in names and all(map(_IMPORTED.fullmatch, names)):
        return "patient"
    if names & {"ct", "dij"}:
        return "workspace" if "dij" in names and names <= _WORKSPACE else "file of patient data"
    if isinstance(marker, str) and marker.startswith("matrad-invrob "):
        return marker.removeprefix("matrad-invrob ").removeprefix("unrefined ")
    return "resultGUI" if names == {"resultGUI"} else None


def obstacle(path: PathLike, *kinds: str | None) -> str | None:
    """Why a file of these kinds should not take the place of ``path``; None if it may."""
    if not os.path.isfile(path) or not (status := Path(path).stat()).st_size:  # noqa: PTH113
        return None
    found = kind_of(path)
    if found is None or found not in kinds:
        if kinds[0] is None:
            return "exists, and may hold your edits"
        if found is None:
            return f"exists, and is no {kinds[0]} of ours"
        return f"is {_a(found)}, not {_a(kinds[0])}"
    return None if status.st_mode & stat.S_IWUSR else "is write-protected"


def check_replaceable(path: PathLike, *kinds: str | None) -> None:
    """Refuse a path at which there is a file of another kind. None is a kind that users edit."""
    if reason := obstacle(path, *kinds):
        raise InputError(f"{path}: {reason}. {_WAY_OUT}")


def check_successor(old: Path, new: Path) -> None:
    """Refuse to replace a file with one of another kind."""
    check_replaceable(old, kind_of(new))


def check_same_patient(path: PathLike, patient: PathLike) -> None:
    """Refuse a path at which there is a workspace with another CT."""
    if kind_of(path) != "workspace":
        return
    ours, theirs = map(_ct_cubes, (patient, path))
    shared = ours.keys() & theirs.keys()
    if not any(np.array_equal(ours[name], theirs[name], equal_nan=True) for name in shared):
        raise InputError(f"{path}: is the workspace of another CT than {patient}. {_WAY_OUT}")


def _ct_cubes(path: PathLike) -> dict[str, np.ndarray]:
    """The first phase of each of matRad's two forms of a CT."""
    ct = read_variables(path, ["ct.cubeHU", "ct.cube"]).get("ct")
    cubes = {}
    for name, cube in ct.items() if isinstance(ct, dict) else ():
        while isinstance(cube, np.ndarray) and cube.dtype == object and cube.size:
            cube = cube.flat[0]
        if isinstance(cube, np.ndarray) and cube.dtype != object:
            cubes[name] = cube
    return cubes


def _a(noun: str) -> str:
    return f"an {noun}" if noun.startswith(("a", "e", "i", "o", "u", "SVG")) else f"a {noun}"
