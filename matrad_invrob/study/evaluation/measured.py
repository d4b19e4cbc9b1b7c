"""The measured r: how far the planned errors can be scaled up before a bound is missed."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from matrad_invrob.arrays import Mask, Matrix, Vector
from matrad_invrob.study.evaluation.figures import SHOWN_GY, GoalFigures, verdict_on
from matrad_invrob.study.evaluation.kinds import LEVELS, Listed, Sizes, Trial

_GUESSES = 2  # by interpolation, before the search falls back on halving


@dataclass(frozen=True)
class Search:
    """Finds the highest level up to 1 at which no error misses by more than ``tolerance``.

    ``misses`` is dear, so the search follows one failing error down, and tries the others only
    there, the worst first. It asks for batches whose sizes do not depend on who computes them.
    """

    kind: Listed
    sizes: Sizes
    misses: Callable[[Sequence[Trial]], Iterable[float]]
    tolerance: float
    nominal: float  # the miss with no error
    stops: tuple[float, ...] = ()  # levels that may be the result, beside the regular ones

    def level(self, known: Mapping[Trial, float]) -> float:
        """The result. No trial at or below it fails, of those known and those that are made."""
        known, batch = dict(known), 1
        levels = sorted({*LEVELS, *(round(stop, 10) for stop in self.stops if stop <= 1)})
        while True:
            failures = [(at, -gy, k) for (k, at), gy in known.items() if gy > self.tolerance]
            lowest, _, failing = min(failures, default=(np.inf, 0.0, -1))
            below = [level for level in levels if level < lowest or level == 0]
            trials = self._closer((failing, lowest), below, known) if lowest <= 1 else []
            batch = 1 if trials else 2 * batch
            trials = trials or self._unproved(below[-1], known)[:batch]
            if not trials:
                return below[-1]
            known.update(zip(trials, self.misses(trials), strict=True))

    def _closer(self, failed: Trial, below: list[float], known: dict[Trial, float]) -> list[Trial]:
        """The next size for an error that fails, unless it is known to pass at the last level."""
        number, lowest = failed
        own = {0.0: self.nominal} | {at: gy for (k, at), gy in known.items() if k == number}
        held = max((at for at in own if at < lowest), default=0.0)
        if not (between := [level for level in below if level > held]):
            return []
        if len(own) > 2 + _GUESSES or not -np.inf < own[held] < own[lowest]:
            return [(number, between[len(between) // 2])]
        guess = np.interp(self.tolerance, [own[held], own[lowest]], [held, lowest])
        return [(number, min(between, key=lambda level: abs(level - guess)))]

    def _unproved(self, level: float, known: dict[Trial, float]) -> list[Trial]:
        passed = {trial for trial, gy in known.items() if gy <= self.tolerance}
        worst = {k: gy for (k, _), gy in sorted(known.items(), key=lambda pair: pair[1])}
        trials = dict.fromkeys(self.kind.proving(level, self.sizes, passed))
        left = (trial for trial in trials if trial not in known)
        return sorted(left, key=lambda trial: (-worst.get(trial[0], 0.0), -trial[1], trial[0]))


@dataclass(frozen=True)
class Measured:
    """A measured r beside the plan's own, and what follows from that."""

    kind: Listed
    goals: tuple[GoalFigures, ...]
    trials: Matrix  # for each, an error's number, its level and each goal's miss
    level: float  # -1 if a bound is missed with no error
    own: float | None
    tolerance: float

    @property
    def _shown(self) -> float:
        return 0.0 if self.own is None else self.kind.shown(self.level, self.own)

    @property
    def misses(self) -> Vector:
        """Each goal's worst miss at the plan's own r, or with no error if that is not known."""
        return self._worst(self.kind.covered(self.trials[:, 1], self._shown))

    def _worst(self, trials: Mask) -> Vector:
        """Each goal's worst miss, in those trials and with no error."""
        nominal = np.array([goal.misses[0] for goal in self.goals])
        exempt = np.array([goal.is_exempt for goal in self.goals])
        return np.where(exempt, nominal, np.vstack([nominal, self.trials[trials, 2:]]).max(axis=0))

    def sentences(self) -> Iterator[str]:
        """The result, what it rests on, and what to do about it."""
        own, level, tolerance, misses = self.own, self.level, self.tolerance, self.misses
        beside = "" if own is None else f" The plan's own r is {own:.2f}."
        if level < 0:
            why = f"with no error, the recomputed dose misses a bound by more than {tolerance:g} Gy"
            yield f"No measured r: {why}.{beside}"
        else:
            within = f"where no bound is missed by over {tolerance:g} Gy"
            yield f"Measured r = {level:.2f}, {within}.{beside}"
        if level > 0:
            passed = np.fmax.reduce(self._counted(), axis=1, initial=-np.inf) <= tolerance
            yield self.kind.basis(len(set(self.trials[passed, 0])))
        where = "With no error" if own is None else f"At r = {self._shown:.2f}"
        yield f"{where}, the recomputed dose {verdict_on(self.goals, misses)}."
        if own is None or level >= own:
            return
        worst = self._worst(self.trials[:, 1] <= own)
        is_worse_below = (worst > np.maximum(misses + SHOWN_GY, tolerance)).any()
        if is_worse_below:
            verdict = verdict_on(self.goals, worst)
            yield f"Smaller errors do more harm: at the sizes tried, it {verdict}."
        advice = f"To have r = {own:.2f} in the recomputed dose, tighten those bounds by that much"
        if is_worse_below or level < 0:  # then a larger r mends nothing
            advice += ', or compute a coarse dij anew with "dij --dose-grid fine", and plan again'
        elif level > 0 and (instead := own * own / level) <= 1:
            advice += f" and plan again, or pick r = {instead:.2f}, which is an estimate"
        else:
            advice += " and plan again"
        yield f"{advice}. Evaluate the new plan too."

    def _counted(self) -> Matrix:
        return self.trials[:, 2:][:, [not goal.is_exempt for goal in self.goals]]
