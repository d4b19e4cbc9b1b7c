"""The file that keeps a running front. No trouble with it ends the run."""

import os
import time
from collections.abc import Callable
from pathlib import Path

from matrad_invrob.errors import InputError, warn
from matrad_invrob.files import PathLike, guarded_by, patiently
from matrad_invrob.study.files.replacing import DAMAGED, obstacle
from matrad_invrob.study.fronts.front import Front

_SHARE = 0.05  # of the run time, at most, goes into writing checkpoints
_PAUSE = 1.0  # seconds between them, at least


def checkpoint_of(out: PathLike) -> Path:
    """Where the commands keep the checkpoint of a front file."""
    return Path(f"{out}.checkpoint")


class Checkpoint:
    """A front file that is resumed from, and kept up to date."""

    def __init__(self, path: PathLike | None) -> None:
        if path is not None and (reason := obstacle(path, "front", DAMAGED)):
            warn(f"Going on without a checkpoint, since {path} {reason}.")
            path = None
        self._path, self._next_write, self._has_failed = path, 0.0, False

    def resumed(self, read: Callable[[PathLike], Front], asked: Front | None) -> Front | None:
        """What to go on from: the checkpoint, unless it lacks a plan of the front asked for."""
        if self._path is None or not os.path.isfile(self._path):  # noqa: PTH113
            return asked
        try:
            front = read(self._path)
        except InputError as error:
            start = "Starting afresh," if asked is None else "Going on"
            warn(f"{start} without the checkpoint. {error}")
            return asked
        held = {point.x.tobytes() for point in front._archive.points}
        if asked is None or all(point.x.tobytes() in held for point in asked._archive.points):
            warn(f"Resuming from the checkpoint {self._path}, which has {len(front)} plans.")
            return front
        warn(f"The checkpoint {self._path} lacks plans of the front to refine, and is not used.")
        if front.gap < asked.gap:
            self._set_aside(Path(self._path))
        return asked

    def _set_aside(self, path: Path) -> None:
        number = 1
        while os.path.lexists(place := f"{path}.{number}"):
            number += 1
        try:
            patiently(lambda: path.rename(place))
            warn(f"Its gap is the smaller one, so it is kept as {place}.")
        except OSError:
            warn("Its gap is the smaller one, so it is kept, and this run has no checkpoint.")
            self._path = None

    @property
    def is_due(self) -> bool:
        """Whether it is time for the next write."""
        return self._path is not None and time.monotonic() >= self._next_write

    def write(self, front: Front) -> bool:
        """Save the front so far, and say whether that worked."""
        if self._path is None:
            return False
        _ = front._problem.checksum  # computed once, and no part of the cost of a write
        start = time.monotonic()
        try:
            with guarded_by(None):  # what is there was judged at the start, and may be damaged
                front.save(self._path)
            self._has_failed = False
        except InputError as error:
            if not self._has_failed:
                warn(f"The checkpoint is not up to date, but the work goes on. {error}")
            self._has_failed = True
        self._next_write = start + max((time.monotonic() - start) / _SHARE, _PAUSE)
        return not self._has_failed


def save_in_place_of_checkpoint(front: Front, out: PathLike) -> None:
    """Save a front and remove its checkpoint or, failing that, leave it in the checkpoint."""
    path = checkpoint_of(out)
    is_ours = obstacle(path, "front", DAMAGED) is None
    try:
        front.save(out)
    except InputError as error:
        if is_ours and Checkpoint(path).write(front):
            raise InputError(f"{error} The front is kept in {path}.") from error
        raise
    if is_ours and os.path.isfile(path):  # noqa: PTH113
        try:
            patiently(path.unlink)
        except OSError as error:
            warn(f"{path}: is no longer needed, but cannot be removed ({error.strerror}).")
