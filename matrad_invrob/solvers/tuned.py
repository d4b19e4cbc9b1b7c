"""The tuned back end: the interior-point method, going on from one program to the next."""

import numpy as np

from matrad_invrob.solvers.curved.run import CurvedRun
from matrad_invrob.solvers.interior import Run
from matrad_invrob.solvers.linear import Answer, LinearProgram, Status, Task

_DIVERGED = 1e40  # a gap far beyond that of any start, and far below overflow


class InteriorPoint:
    """The only back end that takes curved rows."""

    def __init__(self) -> None:
        self._run: Run | None = None

    def solve(self, lp: LinearProgram, task: Task) -> Answer:
        with np.errstate(all="ignore"):
            if not task.resume or self._run is None or self._run.lp is not lp:
                kind = CurvedRun if lp.curves else Run
                self._run = kind(lp, self._run if task.resume else None)
            answer = self._run.iterate(task.accuracy, task.steps)
        # An iterate that runs off would overflow, and spoil the working set for every back end.
        is_sound = answer.gap < _DIVERGED and np.isfinite(answer.x).all()
        return answer if is_sound else Answer.failed(Status.STALLED)
