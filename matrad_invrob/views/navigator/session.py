"""What the user has done on a front: the sliders, their history, the pins and the solves."""

import threading
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from matrad_invrob.errors import InfeasibleError, InputError
from matrad_invrob.monitor import Monitor
from matrad_invrob.pareto.archive import Point
from matrad_invrob.pareto.navigation.sliders import Setting, Sliders
from matrad_invrob.pareto.optimality import Verdict, reoptimize
from matrad_invrob.planning.problem import Problem
from matrad_invrob.program.products import Products
from matrad_invrob.protocol.goals import Constraint
from matrad_invrob.solvers.working_set.solver import Solver
from matrad_invrob.study.bounded_front import bounded_front
from matrad_invrob.study.fronts.front import Front
from matrad_invrob.study.plans.plan import Deliverable, Plan, verdict_of
from matrad_invrob.study.plans.wishes import wishes_of
from matrad_invrob.views.navigator.jobs import Job
from matrad_invrob.views.navigator.mixes import CheckedMix, Mix
from matrad_invrob.views.navigator.stages import Stage

_HISTORY = 200
_PIN_NAMES = "ABCDEF"
_NO_GAIN = 1e-4  # of an objective's range


@dataclass(frozen=True, eq=False)
class State:
    """One step of the history."""

    stage: Stage
    setting: Setting
    relaxed: bool  # whether the sliders move on the relaxed front
    # Moves of one slider in a row all start from the same setting, so that going back undoes them.
    moved: int | None = None
    origin: Setting | None = None
    delivered: Deliverable | None = None  # made from the setting's mix, and shown in its place

    def start_of(self, slider: int) -> Setting:
        """The setting that a move of this slider starts from."""
        return self.origin if self.moved == slider and self.origin else self.setting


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
        self._verdict: tuple[Mix, Verdict] | None = None
        self._gesture: object = None
        relaxed = True in opened.sliders
        self.state = State(opened, opened.sliders[relaxed].start(), relaxed)
        self.mix = _mix_of(self.state)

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
    def verdict(self) -> Verdict | None:
        """What was proved of the current plan."""
        return self._verdict[1] if self._verdict and self._verdict[0] is self.mix else None

    def move(self, slider: int, value: float, gesture: object = None) -> None:
        """Move a slider. Moves in a row that name the same gesture are undone as one."""
        state = self.state
        origin = state.start_of(slider)
        setting = self.sliders.move(origin, self.shown[slider], self.signs[slider] * value)
        goes_on = gesture is not None and gesture == self._gesture and state.moved == slider
        self._go(State(state.stage, setting, state.relaxed, slider, origin), remember=not goes_on)
        self._gesture = gesture

    def lock(self, slider: int, locked: bool) -> None:
        """Hold a slider where it is, or let it go."""
        self._set(self.sliders.lock(self.state.setting, self.shown[slider], locked))

    def bound(self, slider: int, value: float | None) -> None:
        """Let a slider be no worse than a value; None takes the bound away."""
        setting, number, sign = self.state.setting, self.shown[slider], self.signs[slider]
        most = np.inf if value is None else sign * value
        bounded = self.sliders.bound(setting, number, most)
        if bounded is None and not self.state.relaxed:  # the plan may beat what its thumbs promise
            own = replace(setting, values=self.mix.minimised())
            bounded = self.sliders.bound(own, number, most)
        if bounded is None:
            name = [*self.stage.front.objective_names, "r"][slider]
            best = sign * self.sliders.extent(setting, number)[0] + 0.0
            hint = "Unlock it first." if setting.locked[number] else f"It can reach {best:.5g}."
            raise InfeasibleError(f"{name} cannot be bounded at {value:g}. {hint}")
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
            with Monitor(on_front=lambda plans, _: counts.append(plans)):
                front = bounded_front(base.front, list(lacking.values()), Solver())
            if front.stopped_by == "interrupt" and not counts:
                return "Stopped."
            stage = Stage(front, {**base.added, **lacking})
            with self.guard:
                if not front.stopped_by:
                    self.stages.append(stage)
                before = self.mix
                self._enter(stage)
                change = self._change_from(before)
            if front.stopped_by:
                change += " Refining ended early, so better plans may exist. Undo goes back."
            elif (top := front._mixer.top) < base.front._mixer.top - _NO_GAIN:
                change += f" The largest r is now {top:.3g}."
            return f"Every plan now keeps {' and '.join(added)}. {change}"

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
        self._go(State(stage, setting, False))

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
        self._go(State(stage, stage.sliders[relaxed].at_mix(setting, setting.shares), relaxed))

    def visit(self, plan: int) -> None:
        """Go to a stored plan."""
        self._set(self.sliders.at_mix(self.state.setting, 1.0 * (np.arange(plan + 1) == plan)))

    def undo(self) -> None:
        """Take the last step back, if there is one."""
        if self.history:
            self._go(self.history.pop(), remember=False)

    def pin(self) -> None:
        """Keep the current plan to compare with."""
        if self._pin(self.state, self.mix) is None:
            raise InputError(f"At most {len(_PIN_NAMES)} plans can be pinned. Remove one first.")

    def unpin(self, name: str) -> None:
        """Forget a pinned plan."""
        del self.pins[name]
        self.revision += 1

    def recall(self, name: str) -> None:
        """Go to a pinned plan, and to the added bounds that it was pinned under."""
        pinned = self.pins[name][0]
        setting = pinned.stage.sliders[pinned.relaxed].jump(self.state.setting, pinned.setting)
        self._go(State(pinned.stage, setting, pinned.relaxed, delivered=pinned.delivered))

    def plan(self) -> Plan:
        """The current plan, checked on every voxel."""
        return self.mix.checked()

    def check(self) -> None:
        """Start to prove how far from optimal the current plan is."""
        mix, convex, level = self.mix, self.stage.front._convex, self._level_to_solve_at()

        def work() -> str:
            verdict = verdict_of(convex, mix.products.x, level, Solver(), mix.r_relaxed)
            with self.guard:
                self._verdict = mix, verdict
                whose = "this plan" if mix is self.mix else f"the earlier plan at r = {mix.r:.3f}"
            return f"Checked {whose}. {in_words(verdict)}"

        self._start("Checking optimality", work)

    def reoptimize(self) -> None:
        """Start to improve the current plan at its r. The result joins the stored plans."""
        state, mix, convex = self.state, self.mix, self.stage.front._convex
        program = convex.program
        scales, level = state.stage.front._mixer.scales, self._level_to_solve_at()

        def work() -> str:
            x = reoptimize(
                convex.rivals_of(mix.products, level), mix.products.x, level, scales, Solver()
            )
            products = Products(np.clip(x, program.lower, program.upper))
            point = Point.of(program, products, level, 1 / scales)
            gains = program.values(mix.products, level) - point.values
            gained = gains > _NO_GAIN * scales
            if not gained.any():
                return f"Re-optimised at r = {level:.3f}: there was nothing to gain."
            with self.guard:
                where = self._adopt(point, state, mix)
            axes = ((k, own) for k, own in enumerate(state.stage.problem.axes) if gained[k])
            listed = ", ".join(f"{a.name} by {gains[k]:.2g} {a.unit}".strip() for k, a in axes)
            return f"Re-optimised at r = {level:.3f}: improved {listed or 'the fluence'}.{where}"

        self._start("Re-optimising", work)

    def deliver(self, settings: Mapping[str, Any]) -> None:
        """Start to make the current plan deliverable, with the arguments of ``Plan.deliver``."""
        state, mix = self.state, self.mix

        def work() -> str:
            notes: list[str] = []
            with Monitor(on_note=notes.append):
                plan = mix.checked().deliver(**settings)
            with self.guard:
                delivered = replace(self.state if mix is self.mix else state, delivered=plan)
                where = self._go_or_pin(delivered, mix, "dropped: no pin is free")
            return " ".join([f"The plan is deliverable, at r = {plan.r:.3f}.{where}", *notes])

        self._start("Making it deliverable", work)

    def _level_to_solve_at(self) -> float:
        """The plan's r in the front's convex problem, since only plans that share it mix."""
        mix, convex = self.mix, self.stage.front._convex
        level = mix.r if self.problem.has_convex_bounds else convex.level_of(mix.products, mix.r)
        if level is None:
            raise InputError("This plan lets other voxels go than the front. Move a slider first.")
        return level

    def _adopt(self, point: Point, state: State, mix: Mix) -> str:
        """Store a plan that improves on a mix, and go to it unless the user has moved on."""
        shares = state.stage.store(point)
        self.revision += 1
        state = self.state if mix is self.mix else state
        setting = state.stage.sliders[state.relaxed].at_mix(state.setting, shares)
        # Locked sliders have only gained, and stay locked.
        state = State(state.stage, replace(setting, locked=state.setting.locked), state.relaxed)
        return self._go_or_pin(state, mix, "a stored plan")

    def _go_or_pin(self, state: State, mix: Mix, otherwise: str) -> str:
        """Go to what was made from a mix, unless the user has moved on. Returns words on that."""
        if mix is self.mix:
            self._go(state)
            return ""
        name = self._pin(state, _mix_of(state))
        return f" You had moved on, so it is {f'pinned as {name}' if name else otherwise}."

    def _check_idle(self) -> None:
        if self.job is not None and self.job.running:
            raise InputError("The solver is busy. Wait for it, or stop it.")

    def _start(self, title: str, work: Callable[[], str]) -> None:
        self._check_idle()
        self.job = Job(title, work)

    def _pin(self, state: State, mix: Mix) -> str | None:
        name = next((name for name in _PIN_NAMES if name not in self.pins), None)
        if name is not None:
            self.pins[name] = state, mix
            self.revision += 1
        return name

    def _set(self, setting: Setting) -> None:
        state = self.state
        delivered = state.delivered if setting.shares is state.setting.shares else None
        self._go(State(state.stage, setting, state.relaxed, delivered=delivered))

    def _go(self, state: State, remember: bool = True) -> None:
        is_other_delivery = state.delivered is not self.state.delivered
        self.revision += is_other_delivery
        if is_other_delivery or state.setting.shares is not self.state.setting.shares:
            self.mix = _mix_of(state)
            self.serial += 1
        if state.stage is not self.stage:
            self.stage.library.dose.cache_clear()
            self.revision += 1
        if remember:
            self.history.append(self.state)
        self.state, self._gesture = state, None


def _mix_of(state: State) -> Mix:
    if state.delivered is not None:
        return CheckedMix(state.delivered)
    stage, shares = state.stage, state.setting.shares
    level = stage.sliders[True].mixer.level_of(shares) if state.relaxed else None
    return Mix(stage.library, state.setting, level)


def in_words(verdict: Verdict) -> str:
    """A verdict for those who have not read the paper, and then in its terms."""
    if verdict.efficient:
        return f"No plan is better in one respect without being worse in another. {verdict.reason}"
    return (
        f"No plan this robust is better by more than {verdict.epsilon:.2g} Gy in all objectives "
        f"at once. {verdict.reason}"
    )
