"""The tuned back end: the interior-point method, going on from one program to the next."""

import math
from dataclasses import replace

import numpy as np

from matrad_invrob.program.model import Program
from matrad_invrob.solvers.backend import Answer, Backend, SmallProgram, Status, Task
from matrad_invrob.solvers.interior.curved_run import CurvedRun
from matrad_invrob.solvers.interior.run import Run

_DIVERGED = 1e40  # a gap far beyond that of any start, and far below overflow
_STEP_WORK, _ENTRY_WORK = 2e8, 500  # flops that take as long as a step's other work, and per entry


class InteriorPoint(Backend):
    """Our own back end, which takes every smooth term."""

    name, is_own = "interior", True

    def __init__(self) -> None:
        self._run: Run | None = None

    @classmethod
    def takes(cls, program: Program) -> bool:
        return True

    def expected_work(self, lp: SmallProgram, task: Task) -> float:
        run, (count, width) = self._run, lp.dense.shape
        flops = run.system.flops / max(run.age, 1) if run else min(count, width) * count * width
        return task.steps * flops + (1 + task.steps) * _step_work(lp)

    def solve(self, lp: SmallProgram, task: Task) -> Answer:
        with np.errstate(all="ignore"):
            if not task.resume or self._run is None or self._run.given is not lp:
                kind = CurvedRun if lp.curved else Run
                self._run = kind(lp, self._run if task.resume else None)
            run = self._run
            steps, flops = run.age, run.system.flops
            answer = run.iterate(task.accuracy, task.steps)
        others = (1 + run.age - steps) * _step_work(lp)
        answer = replace(answer, work=run.system.flops - flops + others)
        # An iterate that runs off would overflow, and spoil the working set for every back end.
        is_sound = answer.gap < _DIVERGED and np.isfinite(answer.x).all()
        return answer if is_sound else Answer.failed(Status.STALLED)


def _step_work(lp: SmallProgram) -> float:
    return _STEP_WORK + _ENTRY_WORK * math.prod(lp.dense.shape)
