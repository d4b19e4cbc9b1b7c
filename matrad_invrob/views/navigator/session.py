"""What the user has done on a front: the sliders, their history, the pins and the solves."""

import threading
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from matrad_invrob.errors import InfeasibleError, InputError
from matrad_invrob.monitor import Monitor, noted
from matrad_invrob.pareto.archive import Point
from matrad_invrob.pareto.navigation.sliders import Setting, Sliders
from matrad_invrob.planning.problem import Problem
from matrad_invrob.program.products import Products
from matrad_invrob.protocol.goals import Constraint
from matrad_invrob.solvers.working_set.solver import Solver
from matrad_invrob.study.bounded_front import bounded_front
from matrad_invrob.study.fronts.front import Front
from matrad_invrob.study.plans.improving import convex_at
from matrad_invrob.study.plans.plan import Plan, verdict_of
from matrad_invrob.study.plans.wishes import level_of, limit_on, wishes_of
from matrad_invrob.views.navigator.jobs import Job
from matrad_invrob.views.navigator.mixes import Mix
from matrad_invrob.views.navigator.stages import Stage
from matrad_invrob.views.navigator.states import State
from matrad_invrob.views.navigator.wording import in_words, rounded_up

_HISTORY = 200
_PIN_NAMES = "ABCDEF"
_NO_GAIN = 1e-4  # of an objective's range
_FAR_BEYOND = 0.1  # in r
_ON_ITS_OWN = " It does not mix with the front's plans, so pin it before you move a slider."


class Session:
    """Sliders are numbered as the objectives, then r; values are in Gy and never negated.

    Hold ``guard`` around each use.
    """

    def __init__(self, front: Front) -> None:
        self.guard, opened = threading.RLock(), Stage(front, {})
        self.stages = [opened]  # those whose refining is complete
        # Without objectives, the program has one of its own that the user is not to see.
        self.shown = [*range(len(opened.problem.axes)), opened.sliders[False].count - 1]
        self.signs = np.append(opened.problem.signs, -1.0)
        self.pins: dict[str, tuple[State, Mix]] = {}
        self.history: deque[State] = deque(maxlen=_HISTORY)
        self.job: Job | None = None
        self.serial = 0  # counts the plans shown
        self.revision = 0  # counts the changes to the stored plans, the pins and the added bounds
        self.stamp = 0  # counts the changes of any kind, so that a page knows if it is behind
        self.remark = ""  # on the last of them
        self.extra: tuple[str, ...] = ()  # structures that are shown though they have no goal
        self._verdict: tuple[Mix, str] | None = None
        self._gesture: object = None
        relaxed = True in opened.sliders
        self.state = State(opened, opened.sliders[relaxed].start(), relaxed)
        self.mix = self.state.mix()

    @property
    def stage(self) -> Stage:
        """The front under the bounds that are added now."""
        return self.state.stage

    @property
    def problem(self) -> Problem:
        """The problem under the bounds that are added now."""
        return self.stage.problem

    @property
    def sliders(self) -> Sliders:
        """The sliders of the front that the user moves on."""
        return self.stage.sliders[self.state.relaxed]

    @property
    def verdict(self) -> str | None:
        """What was proved of the current plan."""
        return self._verdict[1] if self._verdict and self._verdict[0] is self.mix else None

    @property
    def names(self) -> list[str]:
        """Those of the sliders."""
        return [*self.stage.front.objective_names, "r"]

    def move(self, slider: int, value: float, gesture: object = None) -> None:
        """Move a slider. Moves in a row that name the same gesture are undone as one."""
        state = self.state
        origin = state.start_of(slider)
        setting = self.sliders.move(origin, self.shown[slider], self.signs[slider] * value)
        goes_on = gesture is not None and gesture == self._gesture and state.moved == slider
        self._go(State(state.stage, setting, state.relaxed, slider, origin), remember=not goes_on)
        self._gesture = gesture
        if slider == len(self.shown) - 1 and self._level_asked() < self.mix.r:
            self.remark += (
                f" The best stored plans for r = {setting.level:.2f} hold up to r = "
                f"{self.mix.r:.2f}. One made for less gains little: Re-optimise finds it."
            )

    def lock(self, slider: int, locked: bool) -> None:
        """Hold a slider where it is, or let it go."""
        self._set(self.sliders.lock(self.state.setting, self.shown[slider], locked))

    def bound(self, slider: int, typed: float | str | None) -> None:
        """Let a slider be no worse than a value; None takes the bound away."""
        setting, number, sign = self.state.setting, self.shown[slider], self.signs[slider]
        axes, value = self.problem.axes, sign * np.inf
        if typed is not None:
            value = (
                limit_on(self.problem, axes[slider], typed) if axes[slider:] else level_of(typed)
            )
        most = sign * value
        bounded = self.sliders.bound(setting, number, most)
        if bounded is None and not self.state.relaxed:  # the plan may beat what its thumbs promise
            own = replace(setting, values=self.mix.minimised())
            bounded = self.sliders.bound(own, number, most)
        if bounded is None:
            best = sign * rounded_up(self.sliders.extent(setting, number)[0]) + 0.0
            hint = "Unlock it first." if setting.locked[number] else f"It can reach {best:g}."
            raise InfeasibleError(f"{self.names[slider]} cannot be bounded at {value:g}. {hint}")
        self._set(bounded)

    def add_bound(self, text: str) -> None:
        """Take a bound as ``pick`` does. One on a figure starts to refine the front under it."""
        limits, constraints = wishes_of(self.problem, text)
        for slider in np.flatnonzero(np.isfinite(limits)).tolist():
            self.bound(slider, float(self.signs[slider] * limits[slider]))
        for constraint in constraints:
            self._under(self.stage.adding(constraint))

    def remove_bound(self, label: str) -> None:
        """Lift a bound that was added."""
        self._under({key: own for key, own in self.stage.added.items() if key != label})

    def _under(self, added: Mapping[str, Constraint]) -> None:
        """Go to the front under these bounds, refined from the one that has most of them."""
        self._check_idle()
        within = (stage for stage in self.stages if stage.added.keys() <= added.keys())
        base = max(within, key=lambda stage: len(stage.added))
        lacking = {label: own for label, own in added.items() if label not in base.added}
        if not lacking:
            self._enter(base)
            return

        def work() -> str:
            counts: list[int] = []
            with noted() as notes, Monitor(on_front=lambda plans, _: counts.append(plans)):
                front = bounded_front(base.front, list(lacking.values()), Solver())
            if front.stopped_by == "interrupt" and not counts:
                return "Stopped."
            stage = Stage(front, {**base.added, **lacking})
            with self.guard:
                if not front.stopped_by:
                    self.stages.append(stage)
                before = self.mix
                self._enter(stage)
                change = f"{self._change_from(before)} {self.remark}".strip()
            if front.stopped_by:
                change += " Refining ended early, so better plans may exist. Undo goes back."
            elif (top := front._mixer.top) < base.front._mixer.top - _NO_GAIN:
                change += f" The largest r is now {top:.3g}."
            own = (note for note in notes if note.startswith(tuple(lacking)))
            return " ".join([f"Every plan now keeps {' and '.join(added)}.", change, *own])

        self._start(f"Refining under {' and '.join(lacking)}", work)

    def _enter(self, stage: Stage) -> None:
        """Stay at the current plan if bounds were added that it keeps, or else go near it."""
        state, mix, program = self.state, self.mix, stage.front._convex.program
        if stage is state.stage:
            return
        setting = replace(state.setting, values=mix.minimised())
        default = self.sliders.mixer.default()
        is_default = default is not None and np.array_equal(default, setting.shares)
        if state.stage.added.keys() < stage.added.keys() and program.admits(mix.products.x, mix.r):
            weights = 1 / stage.front._mixer.scales
            point = Point.of(program, Products(mix.products.x), mix.r, weights)
            setting = replace(setting, shares=stage.store(point))
        elif is_default and not (setting.locked.any() or np.isfinite(setting.bounds).any()):
            setting = stage.sliders[False].start()
        else:
            setting = stage.sliders[False].near(setting)
        self._jump(State(stage, setting, False))

    def _change_from(self, before: Mix) -> str:
        axes, scales = self.stage.problem.axes, self.sliders.mixer.scales
        figures = zip(axes, before.objectives, self.mix.objectives, scales, strict=False)
        changes = [
            f"{axis.name} from {old:.2f} to {new:.2f} {axis.unit}".strip()
            for axis, old, new, scale in figures
            if abs(new - old) > _NO_GAIN * scale
        ]
        if abs(self.mix.r - before.r) > _NO_GAIN:
            changes.append(f"r from {before.r:.3f} to {self.mix.r:.3f}")
        return f"That took {', '.join(changes)}." if changes else "That cost this plan nothing."

    def switch(self, relaxed: bool) -> None:
        """Go on from the same plan on the relaxed front, or among the projected plans."""
        stage, setting = self.stage, self.state.setting
        self._jump(State(stage, stage.sliders[relaxed].at_mix(setting, setting.shares), relaxed))

    def visit(self, plan: int) -> None:
        """Go to a stored plan."""
        setting = self.sliders.at_mix(self.state.setting, 1.0 * (np.arange(plan + 1) == plan))
        self._jump(State(self.stage, setting, self.state.relaxed))

    def show(self, structure: str) -> None:
        """Draw a structure that has no goal."""
        self.extra = (*self.extra, structure)
        self._revise()

    def undo(self) -> None:
        """Take the last step back, if there is one."""
        if self.history:
            self._go(self.history.pop(), remember=False)
            self.remark = ""

    def pin(self) -> None:
        """Keep the current plan to compare with."""
        if same := [name for name, (_, mix) in self.pins.items() if mix is self.mix]:
            self.remark = f"This plan is pinned as {same[0]}."
        elif self._pin(self.state, self.mix) is None:
            raise InputError(f"At most {len(_PIN_NAMES)} plans can be pinned. Remove one first.")

    def unpin(self, name: str) -> None:
        """Forget a pinned plan."""
        del self.pins[name]
        self._revise()

    def recall(self, name: str) -> None:
        """Go to a pinned plan, and to the added bounds that it was pinned under."""
        pinned = self.pins[name][0]
        setting = pinned.stage.sliders[pinned.relaxed].jump(self.state.setting, pinned.setting)
        self._jump(State(pinned.stage, setting, pinned.relaxed, own=pinned.own))

    def plan(self) -> Plan:
        """The current plan, checked on every voxel."""
        plan, settings = self.mix.checked(), {"added_bounds": list(self.stage.added) or None}
        return (
            plan
            if self.state.delivered
            else plan._after(self.stage.front._steps, "navigate", **settings)
        )

    def check(self) -> None:
        """Start to prove how far from optimal the current plan is."""
        mix, problem = self.mix, self.problem

        def work() -> str:
            convex, level = convex_at(problem, mix.products.x, mix.r)
            verdict = verdict_of(convex, mix.products.x, level, Solver(), mix.r_relaxed)
            with self.guard:
                self._verdict = mix, in_words(verdict, convex)
                whose = "this plan" if mix is self.mix else f"the earlier plan at r = {mix.r:.3f}"
            return f"Checked {whose}. {in_words(verdict, convex)}"

        self._start("Checking optimality", work)

    def reoptimize(self) -> None:
        """Start ``Plan.reoptimize``. The result joins the stored plans if it mixes with them."""
        state, mix, level = self.state, self.mix, self._level_asked()
        front, written = state.stage.front, state.stage.problem.program
        program, scales = front._convex.program, front._mixer.scales

        def work() -> str:
            start = replace(mix.checked(), r=level)
            x = (better := start.reoptimize()).w
            gains = written.values(mix.products, level) - written.values(Products(x), level)
            if not (gained := gains > _NO_GAIN * scales).any():
                return f"Re-optimised at r = {level:.3f}: nothing was gained."
            with self.guard:
                if program.admits(x, level):
                    where = self._adopt(
                        Point.of(program, Products(x), level, 1 / scales), state, mix
                    )
                else:
                    own = replace(self.state if mix is self.mix else state, own=better)
                    where = self._go_or_pin(own, mix, "dropped: no pin is free") + _ON_ITS_OWN
            axes = ((k, own) for k, own in enumerate(state.stage.problem.axes) if gained[k])
            listed = ", ".join(f"{a.name} by {gains[k]:.2g} {a.unit}".strip() for k, a in axes)
            return f"Re-optimised at r = {level:.3f}: improved {listed or 'the fluence'}.{where}"

        self._start("Re-optimising", work)

    def deliver(self, settings: Mapping[str, Any]) -> None:
        """Start to make the current plan deliverable, with the arguments of ``Plan.deliver``."""
        state, mix, source = self.state, self.mix, self.plan()

        def work() -> str:
            with noted() as notes:
                plan = source.deliver(**settings)
            with self.guard:
                delivered = replace(self.state if mix is self.mix else state, own=plan)
                where = self._go_or_pin(delivered, mix, "dropped: no pin is free")
            return " ".join([f"The plan is deliverable, at r = {plan.r:.3f}.{where}", *notes])

        self._start("Making it deliverable", work)

    def _level_asked(self) -> float:
        """The plan's r, or that of its slider if the plan holds far beyond that."""
        state, r = self.state, self.mix.r
        is_beyond = not (state.own or state.relaxed) and state.setting.level < r - _FAR_BEYOND
        return state.setting.level if is_beyond and self.problem.has_r else r

    def _adopt(self, point: Point, state: State, mix: Mix) -> str:
        """Store a plan that improves on a mix, and go to it unless the user has moved on."""
        shares = state.stage.store(point)
        self._revise()
        state = self.state if mix is self.mix else state
        setting = state.stage.sliders[state.relaxed].at_mix(state.setting, shares)
        # Locked sliders have only gained, and stay locked.
        state = State(state.stage, replace(setting, locked=state.setting.locked), state.relaxed)
        return self._go_or_pin(state, mix, "a stored plan")

    def _go_or_pin(self, state: State, mix: Mix, otherwise: str) -> str:
        """Go to what was made from a mix, unless the user has moved on. Returns words on that."""
        if mix is self.mix:
            self._go(state)
            return f" {self.remark}".rstrip()
        name = self._pin(state, state.mix())
        return f" You had moved on, so it is {f'pinned as {name}' if name else otherwise}."

    def _check_idle(self) -> None:
        if self.job is not None and self.job.running:
            raise InputError("The solver is busy. Wait for it, or stop it.")

    def _start(self, title: str, work: Callable[[], str]) -> None:
        self._check_idle()
        self.job = Job(title, work, lambda: self.stamp)

    def _pin(self, state: State, mix: Mix) -> str | None:
        name = next((name for name in _PIN_NAMES if name not in self.pins), None)
        if name is not None:
            self.pins[name] = state, mix
            self._revise()
        return name

    def _set(self, setting: Setting) -> None:
        state = self.state
        own = state.own if setting.shares is state.setting.shares else None
        self._go(State(state.stage, setting, state.relaxed, own=own))

    def _revise(self) -> None:
        self.revision, self.stamp, self.remark = self.revision + 1, self.stamp + 1, ""

    def _jump(self, state: State) -> None:
        """Go to a plan that may not keep the locks and bounds."""
        lifted = self.state.lifted_in(state, self.names, self.shown)
        self._go(state)
        self.remark = f"{lifted} {self.remark}".strip()

    def _go(self, state: State, remember: bool = True) -> None:
        is_other_plan = state.own is not self.state.own
        self.revision += is_other_plan
        if is_other_plan or state.setting.shares is not self.state.setting.shares:
            self.mix = state.mix()
            self.serial += 1
        self.stamp, self.remark = self.stamp + 1, self.state.left_in(state)
        if state.stage is not self.stage:
            self.stage.library.dose.cache_clear()
            self.revision += 1
        if remember:
            self.history.append(self.state)
        self.state, self._gesture = state, None
