"""A dose-influence matrix, computed in parts side by side. Octave lays them out and joins them."""

import hashlib
import json
import math
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import chain, pairwise
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from matrad_invrob.errors import InputError, warn
from matrad_invrob.files import PathLike, atomic_write
from matrad_invrob.matrad.formats.writing import compressed, encoded
from matrad_invrob.matrad.plugin import plugin_folder
from matrad_invrob.matrad.session.kept import Kept, parts_folder
from matrad_invrob.matrad.session.packing import append_compressed
from matrad_invrob.matrad.session.pool import Pool
from matrad_invrob.monitor import Monitor, tell
from matrad_invrob.provenance import step

_TASK = "task"
_LEAST_RAYS = 20  # of a piece of a beam, for each of which the whole beam is traced again
_FEW_RAYS = 80  # which one Octave computes sooner than two can trace them and start
# What a part needs at its peak, on the generous side: the tracing, and its entries three times.
_BYTES_PER_CT_VOXEL = 300
_BYTES_PER_ENTRY = 3 * 16
_MM3_PER_BEAMLET = 1.5e6  # that get dose from a photon beamlet
_SHARE_OF_A_SPOT = 0.2  # of that, with its LET


class Calculator(Protocol):
    """What is needed of a session."""

    _root: Path
    _pool: Pool[Any]
    _progress: Callable[[str], None]

    @property
    def _folder(self) -> Path: ...

    def _call_on(self, paths: Sequence[PathLike], step: str, doing: str, request: Any) -> Any: ...


@dataclass(frozen=True)
class _Task:
    """What matRad_invRobDijTask found."""

    division: str  # the least that can be computed by itself: "rays", "beams" or "errors"
    errors: int
    rays: list[int]  # of each beam
    keeps_stf: bool
    bytes_each: float


@dataclass(frozen=True)
class _Part:
    """The job of computing some rays of a beam under one error. All are numbered from 0."""

    kept: Kept
    task: _Task
    error: int
    beam: int
    rays: range  # none: only count the random numbers that each ray of the beam draws
    draws_before: int = 0

    @property
    def name(self) -> str:
        return f"{self.error}-{self.beam}-{self.rays.start}-{self.rays.stop}"

    @property
    def words(self) -> str:
        beams, errors = len(self.task.rays), self.task.errors
        beam = "all beams" if self.task.division == "errors" else f"beam {self.beam + 1} of {beams}"
        error = f", scenario {self.error + 1} of {errors}" * (errors > 1)
        return f"{'computing' if self.rays else 'tracing'} {beam}{error}"

    def __call__(self, session: Calculator) -> list[int]:
        """How many random numbers each ray draws."""
        scratch = session._folder / "part.mat"
        part = {"error": self.error + 1.0, "beam": self.beam + 1.0}
        rest = {"rays": np.array(self.rays) + 1.0, "drawsBefore": float(self.draws_before)}
        request = {"part": part | rest} | ({"out": scratch} if self.rays else {})

        def compute() -> list[int]:
            reply = session._call_on([self.kept.file(_TASK)], "part", self.words, request)
            return reply["draws"].ravel().astype(int).tolist()

        return self.kept.step(self.name, scratch, compute)


class Influence:
    """One run from a patient's file to a workspace."""

    def __init__(
        self, session: Calculator, patient: PathLike, out: PathLike, request: dict[str, Any]
    ) -> None:
        self._session, self._patient, self._out, self._request = session, patient, out, request
        self._kept = Kept(parts_folder(out), _checksum(patient, request, session._root))
        self._doing = f"computing the dij of {patient}"

    def write(self) -> None:
        """Compute what no earlier run has left, and save the workspace."""
        given: set[str] = set()
        try:
            with _each_note_once(given):
                task = self._task()
            with _each_note_once(given), _naming_own_stf(task):
                parts = self._compute(task)
            self._join(parts)
        except BaseException:
            if len(list(self._kept.folder.glob(self._kept.file("*").name))) <= 1:
                self._kept.forget(_TASK)
            raise
        self._kept.clear()

    def _task(self) -> _Task:
        scratch = self._session._folder / "task.mat"

        def compute() -> dict[str, Any]:
            request = self._request | {"out": scratch}
            reply = self._session._call_on([self._patient], "task", self._doing, request)
            return {
                "division": reply["division"],
                "errors": int(reply["errors"].item()),
                "rays": reply["rays"].ravel().astype(int).tolist(),
                "keeps_stf": bool(reply["keepsStf"].item()),
                "bytes_each": _bytes_each(reply),
            }

        return _Task(**self._kept.step(_TASK, scratch, compute))

    def _compute(self, task: _Task) -> list[_Part]:
        beams = task.rays[:1] if task.division == "errors" else task.rays
        parts = [
            _Part(self._kept, task, error, beam, range(rays))
            for error in range(task.errors)
            for beam, rays in enumerate(beams)
        ]
        width = 1 if task.division == "errors" else self._session._pool.width(task.bytes_each)
        if task.division == "rays":
            if task.errors * sum(task.rays) < _FEW_RAYS:
                width = 1
            parts = _balanced(parts, width)
        if done := sum(self._kept.record(part.name) is not None for part in parts):
            self._session._progress(f"going on after {done} of {len(parts)} parts")
        if width == 1:
            self._in_turn(parts)
        else:  # the longest first, so that the Octaves end together
            placed = self._placed(parts) if task.division == "rays" else parts
            self._run(sorted(placed, key=lambda part: -len(part.rays)))
        return parts

    def _in_turn(self, parts: Sequence[_Part]) -> None:
        """Each part tells where in matRad's stream of random numbers the next one begins."""
        drawn = [0] * parts[0].task.errors
        for part in parts:
            (draws,) = self._run([replace(part, draws_before=drawn[part.error])])
            drawn[part.error] += sum(draws)

    def _placed(self, parts: Sequence[_Part]) -> list[_Part]:
        """The parts with their places in that stream, for which their beams are traced first."""
        counts = {
            (part.error, part.beam): replace(part, rays=range(0))
            for part, following in pairwise(parts)
            if part.error == following.error
        }
        draws = dict(zip(counts, self._run(list(counts.values())), strict=True))

        def before(part: _Part) -> int:
            earlier = sum(sum(draws[part.error, beam]) for beam in range(part.beam))
            return earlier + sum(draws.get((part.error, part.beam), [])[: part.rays.start])

        return [replace(part, draws_before=before(part)) for part in parts]

    def _run(self, parts: Sequence[_Part]) -> list[list[int]]:
        """The replies. Parts that are kept need no Octave."""
        left = [k for k, part in enumerate(parts) if not self._kept.record(part.name)]
        replies = {k: part(self._session) for k, part in enumerate(parts) if k not in left}
        bytes_each = max((part.task.bytes_each for part in parts), default=0.0)
        with self._session._pool.run([parts[k] for k in left], bytes_each) as results:
            for number, reply in results:
                replies[left[number]] = reply
                tell(f"{self._doing}, {len(replies)} of {len(parts)} parts done")
        return [replies[k] for k in range(len(parts))]

    def _join(self, parts: Sequence[_Part]) -> None:
        rest, dij = self._session._folder / "workspace.mat", self._session._folder / "dij.mat"
        request = {
            "parts": np.array([self._kept.file(part.name) for part in parts], object),
            "errors": np.array([part.error + 1.0 for part in parts]),
            "out": rest,
            "dijOut": dij,
        }
        try:
            doing = f"joining the dij of {self._patient}"
            reply = self._session._call_on([self._kept.file(_TASK)], "merge", doing, request)
            tell(f"writing {self._out}")
            with rest.open("rb") as source, atomic_write(self._out) as target:
                shutil.copyfileobj(source, target)
                if reply["isMat"]:
                    append_compressed(dij, target)
                    target.write(compressed(encoded(step("dij", **self._request), "dijSettings")))
        finally:
            rest.unlink(missing_ok=True)
            dij.unlink(missing_ok=True)
        if not reply["isMat"]:
            warn("The dij is too large for a MAT file. It is saved in Octave's binary format.")


@contextmanager
def _each_note_once(given: set[str]) -> Iterator[None]:
    """Hold the notes back to the end of the block. Every part has the same things to say."""
    notes: dict[str, None] = {}
    try:
        with Monitor(on_note=notes.setdefault, hides_notes=True):
            yield
    finally:
        for note in notes:
            if note not in given:
                given.add(note)
                warn(note)


@contextmanager
def _naming_own_stf(task: _Task) -> Iterator[None]:
    """matRad's words seldom show that an stf made elsewhere is the cause."""
    try:
        yield
    except InputError as error:
        if not task.keeps_stf or not str(error).startswith("While"):
            raise
        raise InputError(
            f"{error}\nThe beams are those of the file's own stf. If that is the cause, save the "
            "file without stf, and matRad makes new ones."
        ) from None


def _bytes_each(reply: dict[str, Any]) -> float:
    """The memory of the largest part."""
    entries = reply["beamlets"].max() * _MM3_PER_BEAMLET / reply["voxelVolume"].item()
    if not np.array_equal(reply["beamlets"], reply["rays"]):
        entries *= _SHARE_OF_A_SPOT
    traced = _BYTES_PER_CT_VOXEL * reply["ctVoxels"].item()
    return float((traced + _BYTES_PER_ENTRY * entries) * reply["phases"].item())


def _balanced(beams: Sequence[_Part], width: int) -> list[_Part]:
    """Whole beams for as long as there is one for each Octave, and the rest in pieces.

    The first ones are cut, since a last beam that stays whole need not be traced beforehand.
    """
    spare = len(beams) % width
    pieces = math.ceil(width / max(spare, 1))
    return [*chain.from_iterable(_cut(beam, pieces) for beam in beams[:spare]), *beams[spare:]]


def _cut(beam: _Part, pieces: int) -> Iterator[_Part]:
    rays = len(beam.rays)
    pieces = 1 if beam.kept.record(beam.name) else max(1, min(pieces, rays // _LEAST_RAYS))
    for start, stop in pairwise(rays * k // pieces for k in range(pieces + 1)):
        yield replace(beam, rays=range(start, stop))


def _checksum(patient: PathLike, request: dict[str, Any], matrad: Path) -> str:
    """Of the patient's file, the request, the code, and matRad's machines and HU tables."""
    try:
        with Path(patient).open("rb") as stream:
            digest = hashlib.file_digest(stream, "sha256")
    except OSError as error:
        raise InputError(f"{patient}: cannot be read ({error.strerror}).") from None
    files = chain(
        *(folder.rglob("*.m") for folder in (plugin_folder(), Path(__file__).parent)),
        *map(matrad.glob, ["*.m", "matRad/**/*.m", "*/basedata/*", "*/machines/*", "*/hluts/*"]),
    )
    stamps = [(str(f), f.stat().st_size, f.stat().st_mtime_ns) for f in files if f.is_file()]
    digest.update(json.dumps([request, sorted(stamps)], default=np.ndarray.tolist).encode())
    return digest.hexdigest()
