"""The kinds of sets of errors: how r is measured under each, and what its result rests on."""

from collections.abc import Mapping
from typing import ClassVar

from matrad_invrob.arrays import Mask, Vector

STEP = 0.05  # of the planned errors: a quarter of a millimetre in 5, far below any dose grid
LEVELS = [round(k * STEP, 10) for k in range(round(1 / STEP) + 1)]

Trial = tuple[int, float]  # an error's number, and the least r that covers it at the size tried
Sizes = Mapping[int, float]  # of the errors that test a level, as shares of that level


class Listed:
    """A few errors, each of which is as large as r allows."""

    name: ClassVar[str] = "listed"  # in the file

    def at(self, level: float, sizes: Sizes) -> list[Trial]:
        """The errors, scaled to a level."""
        return [(number, round(size * level, 10)) for number, size in sizes.items()]

    def first(self, r: float, sizes: Sizes) -> list[Trial]:
        """What is tried before the search, for a plan of that r."""
        return self.at(r, sizes)

    def proving(self, level: float, sizes: Sizes, passed: set[Trial]) -> list[Trial]:
        """What must pass for a level to count as measured.

        Misses need not grow with the size: a shift between two planes of the dose grid can be
        worse than a longer one. So half the level is tried too.
        """
        half = min(LEVELS, key=lambda step: abs(step - level / 2))
        return [trial for own in (level, half) if 0 < own <= level for trial in self.at(own, sizes)]

    def advising(self, measured: float, r: float, sizes: Sizes, passed: set[Trial]) -> list[Trial]:
        """What else to try, since the search may have gone down past a much worse miss."""
        return self.at(r / 2, sizes) if 0 <= measured < r / 2 else []

    def shown(self, measured: float, r: float) -> float:
        """The level whose misses are known, and stand for those at a plan's r."""
        return r

    def covered(self, levels: Vector, r: float) -> Mask:
        """Which trials are the errors of a level."""
        return levels == round(r, 10)

    def basis(self, count: int) -> str:
        """What a measured r rests on, after so many errors were tried up to it."""
        return "The measured r is a scale of these errors, and says nothing of other directions."


class Drawn(Listed):
    """Draws of all directions and sizes. The smaller ones do for it what half the level does."""

    name = "drawn"

    def first(self, r: float, sizes: Sizes) -> list[Trial]:
        return []

    def proving(self, level: float, sizes: Sizes, passed: set[Trial]) -> list[Trial]:
        highest = dict(sorted(passed))
        return [(k, own) for k, own in self.at(level, sizes) if own > highest.get(k, 0.0)]

    def advising(self, measured: float, r: float, sizes: Sizes, passed: set[Trial]) -> list[Trial]:
        return self.proving(r, sizes, passed) if measured < r else []

    def shown(self, measured: float, r: float) -> float:
        return max(measured, r)

    def covered(self, levels: Vector, r: float) -> Mask:
        return levels <= round(r, 10)

    def basis(self, count: int) -> str:
        return (
            f"The measured r rests on {count} random errors of all directions and sizes, some of "
            "them tried only at a larger r. That is a sample, and no proof."
        )


KINDS = {kind.name: kind for kind in (Listed(), Drawn())}
