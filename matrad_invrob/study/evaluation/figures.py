"""A goal's figures in the scenarios, and how many of those pass."""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import betaincinv

from matrad_invrob.arrays import Mask, Vector
from matrad_invrob.planning.statuses import is_met

CONFIDENCE = 0.95
SHOWN_GY = 0.005  # a smaller miss prints as 0.00


@dataclass(frozen=True)
class PassRate:
    """How many scenarios pass. Of a random sample, the nominal scenario is no part."""

    passed: int
    count: int
    is_sample: bool

    @classmethod
    def of(cls, passes: Mask, is_sample: bool) -> "PassRate":
        """From a verdict for each scenario, the nominal one first."""
        counted = passes[1:] if is_sample else passes
        return cls(int(counted.sum()), len(counted), is_sample)

    @property
    def share(self) -> float:
        """From 0 to 1; NaN if none is counted yet."""
        return self.passed / self.count if self.count else np.nan

    @property
    def interval(self) -> tuple[float, float] | None:
        """For a sample, the exact 95 % confidence interval of Clopper and Pearson."""
        if not self.is_sample:
            return None
        passed, failed, tail = self.passed, self.count - self.passed, (1 - CONFIDENCE) / 2
        low = float(betaincinv(passed, failed + 1, tail)) if passed else 0.0
        return low, float(betaincinv(passed + 1, failed, 1 - tail)) if failed else 1.0

    def verdict(self, claimed: float) -> str:
        """A sentence on what a sample says of the claim that at least that share passes."""
        low, high = self.interval or (self.share, self.share)
        if high < claimed:
            return "That refutes the claim."
        if low >= claimed:
            return "That confirms the claim."
        side = "agrees with the claim" if self.share >= claimed else "is below the claim"
        return f"That {side}, but the sample is too small to decide."

    def __str__(self) -> str:
        ends = self.interval
        likely = f" ({100 * ends[0]:.0f} to {100 * ends[1]:.0f} %)" if ends else ""
        return f"{self.passed} of {self.count}{likely}"


@dataclass(frozen=True, eq=False)
class GoalFigures:
    """One goal in each scenario. An objective has no limit, and is neither met nor missed."""

    label: str
    unit: str
    limit: float | None
    upper: bool  # whether the figure is to be low
    figures: Vector
    misses: Vector  # Gy; negative where there is room
    is_exempt: bool  # the plan's r does not cover it
    _is_sample: bool = field(repr=False)
    # The figure on each voxel's least dose, or on its highest, whichever the goal guards against,
    # and the Gy by which that misses a bound. NaN in a file of format 1.
    voxelwise: float = np.nan
    voxelwise_miss: float = np.nan

    @property
    def worst(self) -> float:
        """The worst of the figures."""
        return float(self.figures.max() if self.upper else self.figures.min())

    @property
    def met(self) -> Mask | None:
        """Whether each scenario keeps the goal, with no tolerance."""
        return None if self.limit is None else np.array(list(map(is_met, self.misses)))

    @property
    def pass_rate(self) -> PassRate | None:
        """How many scenarios keep the goal."""
        return None if (met := self.met) is None else PassRate.of(met, self._is_sample)


def in_gy(miss: float) -> str:
    """A miss in words."""
    return f"{miss:.2f} Gy" if miss >= SHOWN_GY else "under 0.01 Gy"


def verdict_on(goals: tuple[GoalFigures, ...], misses: Vector) -> str:
    """What ends the sentence "The dose ...", given each goal's miss."""
    pairs = zip(goals, misses, strict=True)
    listed = "; ".join(f"{goal.label} by {in_gy(gy)}" for goal, gy in pairs if gy >= SHOWN_GY)
    return f"misses {listed}" if listed else "keeps every bound"
