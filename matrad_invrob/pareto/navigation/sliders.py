"""Sliders on a front: move one, and the others follow as little as they must.

There is a slider for each objective and a last one for -r, so that less is better on all. What one
slider gains, the free ones pay in equal shares of their ranges, and what it gives up, they gain.
"""

from dataclasses import dataclass, replace

import numpy as np

from matrad_invrob.arrays import Mask, Matrix, Vector
from matrad_invrob.pareto.archive import Archive, Point
from matrad_invrob.pareto.navigation.mixing import SLACK, Mixer
from matrad_invrob.program.levels import last_true

_BISECTIONS = 11  # r follows another slider to about a two-thousandth
_ROUNDING = 1e-6  # of a slider's range


@dataclass(frozen=True, eq=False)
class Setting:
    """Where the sliders stand. The mix is at least as good as ``values`` says."""

    shares: Vector  # of the points that were there when it was made
    values: Vector
    bounds: Vector  # the most that each slider may be; may be infinite
    locked: Mask

    @property
    def level(self) -> float:
        """Where the slider of r stands."""
        return 0.0 - float(self.values[-1])


class Sliders:
    """The moves on a front. They leave it as it is, so several threads may use them at once."""

    def __init__(self, archive: Archive) -> None:
        self.mixer = Mixer(archive)
        self.count = len(self.mixer.scales) + 1
        self._scales = np.append(self.mixer.scales, archive.level_range)

    @classmethod
    def relaxed(cls, archive: Archive, relaxed: Archive) -> "Sliders":
        """Sliders on the relaxed front, whose mixes are made of the projected points."""
        # On the relaxed front r mixes linearly, which is what a ratio of 0 says.
        points = [
            replace(point, level=float(np.clip(-own.values[-1], 0, 1)), profile=own.profile[:, :-1])
            for point, own in zip(archive.points, relaxed.points, strict=True)
        ]
        top = max(point.level for point in points)
        return cls(Archive(0.0, points, top=top, ranges=relaxed.scales[:-1]))

    def with_point(self, point: Point) -> "Sliders":
        """The same sliders with one more point, the last, to mix from."""
        archive = self.mixer.archive
        return Sliders(replace(archive, points=[*archive.points, point], ranges=self.mixer.scales))

    def stored(self) -> Matrix:
        """Where each point puts the sliders, sliders x points."""
        return np.array([[*point.values, -point.level] for point in self.mixer.archive.points]).T

    def start(self) -> Setting:
        """The default plan or else the balanced mix, with nothing locked or bounded."""
        free = np.full(self.count, np.inf)
        level = self.mixer.balanced_level(free[:-1]) or 0.0
        if (shares := self.mixer.default()) is None:
            shares = self.mixer.balanced(level, free[:-1])
        blank = Setting(np.ones(1), self.stored()[:, 0], free, np.zeros(self.count, bool))
        return self._at(blank, shares, level)

    def at_mix(self, setting: Setting, shares: Vector) -> Setting:
        """The sliders on a mix of the first points, as in ``jump``."""
        shares = np.pad(shares, (0, len(self.mixer.levels) - len(shares)))
        return self.jump(setting, self._at(setting, shares, self.mixer.level_of(shares)))

    def jump(self, setting: Setting, target: Setting) -> Setting:
        """The target's mix, with those locks and bounds of ``setting`` that it keeps."""
        room = _ROUNDING * self._scales
        return replace(
            target,
            bounds=np.where(target.values <= setting.bounds + room, setting.bounds, np.inf),
            locked=setting.locked & (np.abs(target.values - setting.values) <= room),
        )

    def near(self, setting: Setting) -> Setting:
        """The mix that loses least against a setting on another front of the same objectives.

        Its locks and bounds are kept as far as they can be.
        """
        level, values = min(setting.level, self.mixer.top), setting.values[:-1]
        target, room = self.start(), _ROUNDING * self._scales
        for limits in (np.full(len(values), np.inf), setting.bounds[:-1], self._box(setting)[0]):
            target = self._at(target, self.mixer.nearest(level, limits, values), level)
        locked = setting.locked & (target.values <= setting.values + room)
        return replace(self.jump(setting, target), locked=locked)

    def lock(self, setting: Setting, slider: int, locked: bool) -> Setting:
        """Hold a slider where it is, or let it go."""
        return replace(setting, locked=_with(setting.locked, slider, locked))

    def bound(self, setting: Setting, slider: int, most: float) -> Setting | None:
        """Keep a slider at or below ``most``, moving it there if need be; None if it cannot be."""
        if setting.values[slider] > most:
            setting = self.move(setting, slider, most)
        if setting.values[slider] > most + _ROUNDING * self._scales[slider]:
            return None
        return replace(setting, bounds=_with(setting.bounds, slider, most))

    def move(self, setting: Setting, slider: int, value: float) -> Setting:
        """Take a slider as near to a value as is in reach.

        An objective gets worse only for as long as another slider gains by that.
        """
        if setting.locked[slider]:
            return setting
        if slider == self.count - 1:
            low, high = self._level_reach(setting)
            level = min(max(-value, low), high)
            return self._at(setting, self._following(setting, level), level)

        mixer, (limits, floors) = self.mixer, self._box(setting)
        room = SLACK * mixer.scales
        value = max(value, self._best(setting, slider) + room[slider])
        limits[slider] = min(limits[slider], value)
        reference = _with(self._free_values(setting), slider, np.inf)
        level = self._fair_level(setting, limits, floors, reference)
        shares = mixer.fairest(level, limits, floors, reference)
        if shares is None:
            return setting

        # What the other objectives had no use for goes to r, and the rest back to this one.
        reached = mixer.table(level) @ shares
        limits = np.where(np.isfinite(reference), np.minimum(limits, reached + room), limits)
        unused = limits[slider] - reached[slider] > _ROUNDING * mixer.scales[slider]
        if unused and not setting.locked[-1]:
            level = mixer.highest(limits, level, floors) or level
        better = mixer.solve(level, limits, np.eye(len(limits))[slider], floors)
        shares = shares if better is None else better
        if mixer.certain.all() and not setting.locked[-1]:
            level = max(level, mixer.level_of(shares))
        return self._at(setting, shares, level)

    def extent(self, setting: Setting, slider: int) -> tuple[float, float]:
        """The least and the most that ``move`` can take a slider to."""
        here = float(setting.values[slider])
        if setting.locked[slider]:
            return here, here
        if slider == self.count - 1:
            low, high = self._level_reach(setting)
            return -high, -low
        worst = float(self.move(setting, slider, np.inf).values[slider])
        return min(self._best(setting, slider), here), max(worst, here)

    def price(self, setting: Setting, steps: int) -> tuple[Vector, Matrix]:
        """Levels in reach if r were free, and the objectives there, objectives x levels."""
        free = replace(
            setting, bounds=_with(setting.bounds, -1, np.inf), locked=_with(setting.locked, -1, 0)
        )
        levels = np.unique(np.append(np.linspace(*self._level_reach(free), steps), setting.level))
        if self.mixer.archive.ratio is None:
            # The objectives jump just above each stored level.
            edges = np.append(self.mixer.levels, self.mixer.levels + 1e-4)
            edges = np.unique(edges[(levels[0] <= edges) & (edges <= levels[-1])])
            levels = np.union1d(levels, edges) if len(edges) <= 2 * steps else levels
        found = [self._at(free, self._following(free, level), level) for level in levels]
        return np.array([s.level for s in found]), np.array([s.values[:-1] for s in found]).T

    def _at(self, setting: Setting, shares: Vector | None, level: float) -> Setting:
        if shares is None:
            return setting
        values = np.append(self.mixer.table(level) @ shares, -level)
        return replace(setting, shares=shares, values=values)

    def _box(self, setting: Setting) -> tuple[Vector, Vector]:
        """The limits and the floors that locks and bounds put on the objectives."""
        values, locked = setting.values[:-1], setting.locked[:-1]
        room = SLACK * self.mixer.scales
        limits = np.where(locked, values, np.maximum(setting.bounds[:-1], values)) + room
        # An objective that depends on r may have no way to stay as bad when r falls.
        held = locked & (self.mixer.certain | setting.locked[-1])
        return limits, np.where(held, values - room, -np.inf)

    def _free_values(self, setting: Setting) -> Vector:
        return np.where(setting.locked, np.inf, setting.values)[:-1]

    def _following(self, setting: Setting, level: float) -> Vector | None:
        mixer, reference = self.mixer, self._free_values(setting)
        if mixer.archive.optima:  # the penalised sum says what is to pay for r
            reference = (
                reference + mixer.optimum_values(level) - mixer.optimum_values(setting.level)
            )
        return mixer.fairest(level, *self._box(setting), reference)

    def _lowest_level(self, setting: Setting) -> float:
        if setting.locked[-1]:
            return setting.level
        return min(max(0.0, -float(setting.bounds[-1])), setting.level)

    def _level_reach(self, setting: Setting) -> tuple[float, float]:
        limits, floors = self._box(setting)
        high = self.mixer.highest(limits, setting.level, floors) or setting.level
        low = self._lowest_level(setting)
        if self.mixer.certain.all():  # then nothing is gained below the least robust point
            low = max(low, min(float(self.mixer.levels.min()), setting.level))
        return setting.level if setting.locked[:-1].all() else low, high

    def _best(self, setting: Setting, slider: int) -> float:
        level, (limits, floors) = self._lowest_level(setting), self._box(setting)
        shares = self.mixer.solve(level, limits, np.eye(len(limits))[slider], floors)
        return float(self._at(setting, shares, level).values[slider])

    def _fair_level(
        self, setting: Setting, limits: Vector, floors: Vector, reference: Vector
    ) -> float:
        """The level at which r loses, or gains, the same share as the free objectives."""
        here = setting.level
        if setting.locked[-1]:
            return here

        def affordable(level: float) -> bool:
            loss = self.mixer.loss(level, limits, floors, reference)
            return loss <= (here - level) / self._scales[-1] + _ROUNDING

        ends = (here, self.mixer.top) if affordable(here) else (self._lowest_level(setting), here)
        return last_true(affordable, *ends, _BISECTIONS)


def _with(values: np.ndarray, index: int, value: float) -> np.ndarray:
    changed = values.copy()
    changed[index] = value
    return changed
