"""Taking one drawn case through the steps, and noting what goes wrong."""

import math
import re
import time
import traceback
import warnings
from collections import Counter
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
from measuring import counting_solves

from matrad_invrob import Front, InfeasibleError, InvRobError, Plan, compute_front, optimize
from seeded import judging
from seeded.drawing import Draw, draw, one_of
from seeded.goals import Goal
from seeded.model import TOLERANCE, Task
from seeded.writing import wish_text

STEPS = ("optimize", "front", "pick", "check", "deliver")
_FRONT_SECONDS = 300  # a front that takes longer has stalled
_LEVEL_ROUNDING = 1e-4
_STALL = re.compile("stopped early|stalled", re.I)
_FIGURES = (
    Goal("Organ", "mean", True),
    Goal("Organ", "eud", True, exponent=4),
    Goal("Body", "max", True),
    Goal("Body", "hottest", True, volume=10),
    Goal("Target", "min", False),
)

_Result = TypeVar("_Result")


class Fault(NamedTuple):
    """Something that should not have happened. The cause starts with its kind and a colon."""

    seed: int
    step: str
    cause: str

    def __str__(self) -> str:
        return f"seed {self.seed}, {self.step}: {self.cause}"


@dataclass
class Outcome:
    """The faults of some cases, and what was counted on the way."""

    faults: list[Fault] = field(default_factory=list)
    counts: Counter[str] = field(default_factory=Counter)
    seconds: float = 0.0  # of CPU time


class _Run:
    """One case on its way. Each step gives its result, or None if it has none."""

    def __init__(self, drawn: Draw) -> None:
        self.drawn, self.outcome = drawn, Outcome()
        self.counts = self.outcome.counts

    def _note(self, step: str, causes: Iterable[str]) -> None:
        """Keep the first fault of each kind in a step."""
        for cause in causes:
            kinds = {f.cause.partition(":")[0] for f in self.outcome.faults if f.step == step}
            if cause.partition(":")[0] not in kinds:
                self.outcome.faults.append(Fault(self.drawn.seed, step, " ".join(cause.split())))

    def _call(
        self, step: str, call: Callable[[], _Result], refused: Callable[[str], Iterable[str]] | None
    ) -> _Result | None:
        """Call the package. ``refused`` judges the message of an InfeasibleError, if one may come.

        All drawn input is valid, so every InputError is a fault.
        """
        result = None
        with warnings.catch_warnings(record=True, action="always") as notes:
            try:
                result = call()
            except InvRobError as error:
                if isinstance(error, InfeasibleError) and refused:
                    self.counts[f"refusals by {step}"] += 1
                    self._note(step, refused(str(error)))
                else:
                    self._note(step, [f"{type(error).__name__}: {error}"])
            except Exception as error:
                place = traceback.extract_tb(error.__traceback__)[-1]
                self._note(
                    step, [f"crash: {error!r} in {Path(place.filename).name}:{place.lineno}"]
                )
        stalls = [str(note.message) for note in notes if _STALL.search(str(note.message))]
        if stopped_by := getattr(result, "stopped_by", None):
            stalls.append(f"stopped by {stopped_by}")
        self._note(step, (f"stall: {words}" for words in stalls))
        return result

    def _step(
        self, step: str, call: Callable[[], _Result], refused: Callable[[str], Iterable[str]] | None
    ) -> _Result | None:
        self.counts[f"runs of {step}"] += 1
        return self._call(step, call, refused)

    def _refusal(self, task: Task, r: float) -> Callable[[str], Iterable[str]]:
        reference = self.drawn.reference
        return lambda message: judging.false_refusal(task, r, message, reference, self.counts)

    def _judge(self, step: str, task: Task, plan: Plan) -> None:
        self.counts["plans checked"] += 1
        self._note(step, judging.broken_bounds(task, plan.w, plan.r))
        if (statuses := self._call(step, plan.goals, None)) is not None:
            self._note(step, judging.false_figures(task, plan.w, plan.r, statuses))

    def optimize(self) -> tuple[Task, Plan] | None:
        drawn, (task, level) = self.drawn, self.drawn.optimum_task()
        options = {"robustness": drawn.robustness, "tolerance": judging.OPTIMUM_TOLERANCE}
        refused = self._refusal(task, level)
        plan = self._step(
            "optimize", lambda: optimize(drawn.case, drawn.protocol, **options), refused
        )
        if plan is None:
            return None
        if abs(plan.r - level) > _LEVEL_ROUNDING:
            self._note("optimize", [f"wish missed: r is {plan.r:.5g} for {level:g}"])
        self._judge("optimize", task, plan)
        self._note("optimize", judging.false_optimum(task, plan, drawn.reference, self.counts))
        return task, plan

    def front(self, task: Task) -> Front | None:
        drawn = self.drawn
        options = {"tolerance": drawn.tolerance, "time_limit": _FRONT_SECONDS}
        refused = self._refusal(task, 0.0)
        front = self._step(
            "front", lambda: compute_front(drawn.case, drawn.protocol, **options), refused
        )
        if front is None:
            return None
        if not (front.stopped_by or front.gap <= drawn.tolerance):
            self._note("front", [f"gap: {front.gap:.4g} for a tolerance of {drawn.tolerance:g}"])
        for w, r in zip(front.w.T, front.r, strict=True):
            self.counts["plans checked"] += 1
            self._note("front", judging.broken_bounds(task, w, r))
        return front

    def pick(self, task: Task, front: Front) -> tuple[Task, Plan] | None:
        """The wishes are drawn around one of the front's plans, which meets those on objectives."""
        rng = np.random.default_rng([self.drawn.seed, 1])
        kind, number = one_of(rng, ("r", "r", "objective", "figure")), rng.integers(len(front))
        r = math.floor(1e4 * front.r[number] * one_of(rng, (1, rng.random(), rng.random()))) / 1e4
        axis, bounds, refused = rng.integers(len(front.objective_names)), None, None
        goals = () if self.drawn.protocol.goals else self.drawn.axes[axis]
        sign = goals[0].meant.sign if len(goals) == 1 else 1
        limit = front.objectives[axis, number] + sign * rng.uniform(0.001, 0.5)
        if kind == "objective":
            bounds = {front.objective_names[axis]: limit}
        elif kind == "figure":
            figure = replace(one_of(rng, _FIGURES), whole=True)
            dose = task.worst(figure, front.w[:, number], r) - figure.sign * rng.uniform(-1, 2)
            figure = replace(figure, limit=max(round(float(dose), 2), 0.1))
            task, bounds = task.bounded(figure), [wish_text(figure)]
            refused = self._refusal(task, r)
        plan = self._step("pick", lambda: front.pick(r, bounds), refused)
        if plan is None:
            return None
        if plan.r < r - _LEVEL_ROUNDING:
            self._note("pick", [f"wish missed: r is {plan.r:.5g} for {r:g}"])
        if kind == "objective" and sign * (plan.objectives[axis] - limit) > TOLERANCE:
            self._note("pick", [f"wish missed: {plan.objectives[axis]:.7g} Gy for {bounds}"])
        self._judge("pick", task, plan)
        return task, plan

    def check(self, plan: Plan) -> None:
        verdict = self._step("check", plan.check, None)
        if verdict is not None and not 0 <= verdict.epsilon < math.inf:
            self._note("check", [f"no proof: epsilon is {verdict.epsilon}"])

    def deliver(self, task: Task, plan: Plan) -> None:
        """The search is local, so it may find no plan; but it cannot know that there is none."""

        def refused(message: str) -> list[str]:
            return [f"false refusal: {message}"] * judging.denies(message)

        final = self._step("deliver", lambda: plan.deliver(**self.drawn.delivery), refused)
        if final is not None:
            self._judge("deliver", task, final)


def run(seed: int, steps: Collection[str] = STEPS) -> Outcome:
    """Take a case through these steps. ``pick`` brings ``front`` with it.

    The optimum and the pick are both checked. One is delivered, by the seed's parity.
    """
    start, case = time.process_time(), _Run(draw(seed))
    with counting_solves(case.counts):
        optimum = case.optimize() if "optimize" in steps else None
        task = case.drawn.front_task()
        front = case.front(task) if {"front", "pick"} & set(steps) else None
        picked = case.pick(task, front) if front is not None and "pick" in steps else None
        plans = [own for own in (optimum, picked) if own]
        for _, plan in plans if "check" in steps else ():
            case.check(plan)
        if plans and "deliver" in steps:
            case.deliver(*plans[seed % len(plans)])
    case.counts["cases"] += 1
    case.outcome.seconds = time.process_time() - start
    return case.outcome
