"""Goals in the one form that the rest of the code reads, however the protocol spelt them."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal

from matrad_invrob.goals.measures import Coldest, Hottest, Measure
from matrad_invrob.goals.measures.quantiles import CountedQuantile, Quantile
from matrad_invrob.goals.quantities import Quantity, headed
from matrad_invrob.names import printable

# V counts a voxel at exactly its dose, so a bound on V stays clear of that by more than rounding.
_CLEAR_GY = 3e-7


@dataclass(frozen=True)
class DoseVolume:
    """A dose-volume figure as written: D at a volume, V at a dose in Gy, or CV, the rest of V."""

    letter: Literal["D", "V", "CV"]
    at: float
    limit: float | None = None  # in ``unit``; None in an objective
    cc: float | None = None  # the structure's volume, if volumes are in cc and not in per cent

    def __str__(self) -> str:
        return f"{self.letter}{self.at:g}{'cc' * (self.letter == 'D' and self.cc is not None)}"

    @property
    def unit(self) -> str:
        """The unit of the figure's value and of its limit."""
        return "Gy" if self.letter == "D" else "%" if self.cc is None else "cc"

    @property
    def dose(self) -> float:
        """Where the goal lies in the DVH, in Gy."""
        return self.limit or 0.0 if self.letter == "D" else self.at

    @property
    def volume(self) -> float:
        """Where the goal lies in the DVH, in per cent."""
        own = self.at if self.letter == "D" else self.limit or 0.0
        share = own if self.cc is None else 100 * own / self.cc
        return 100 - share if self.letter == "CV" else share

    def measure(self, upper: bool) -> Measure:
        """The dose that decides the goal, if that holds the dose down (``upper``) or up."""
        return (Quantile if self.letter == "D" else CountedQuantile)(self.volume, upper)


def in_words(measure: Measure, figure: DoseVolume | None) -> str:
    """A measure that stands for a figure, such as "hottest 0.1 cc" for D0.1cc."""
    if figure is None or figure.cc is None or not isinstance(measure, Hottest | Coldest):
        return str(measure)
    return f"{measure.word} {measure.volume / 100 * figure.cc:.4g} cc"


@dataclass(frozen=True)
class Zone:
    """The voxels of a structure that lie further than so many mm from each of some others."""

    within: str | None  # None for all tissue: every structure, and the surroundings of the targets
    away: tuple[tuple[str, float], ...] = ()

    def __str__(self) -> str:
        by_distance: dict[float, list[str]] = {}
        for name, mm in self.away:
            by_distance.setdefault(mm, []).append(name)
        parts = (
            f"{f'beyond {mm:g} mm of' if mm else 'outside'} {'/'.join(names)}"
            for mm, names in by_distance.items()
        )
        return f"{self.within or 'All tissue'} {' and '.join(parts)}".strip()


@dataclass(frozen=True)
class Goal:
    """``measure`` of ``structure`` is to be low (``upper``) or high."""

    structure: str
    measure: Measure
    upper: bool
    label: str  # such as "PTV min >= 40 Gy" or "Skin mean"
    place: str  # such as "liver.toml, constraint 3"
    dose_volume: DoseVolume | None = None  # the figure that the measure decides, or stands in for
    penalty: float = 1.0
    mode: str = "none"  # matRad's robustness mode, which only ``optimize`` reads
    whole: bool = False  # outside matRad's overlap rule: it loses no voxels, and takes none
    zone: Zone | None = None  # what ``structure`` stands for, if it is no structure or region
    quantity: Quantity | None = None  # unless it is the dose that plans are shown in

    def __post_init__(self) -> None:
        object.__setattr__(self, "label", printable(self.label))

    def guards(self, sign: int) -> bool:
        """Whether it guards against too much dose (+1), or against too little (-1)."""
        return self.measure.guards(sign, self.upper)

    @property
    def measure_words(self) -> str:
        """Its measure, with the volume of a tail in cc if the goal was written so."""
        return in_words(self.measure, self.dose_volume)

    @property
    def has_background(self) -> bool:
        """Whether the dose that was given before counts."""
        return bool(self.quantity and self.quantity.background)

    @property
    def unit(self) -> str:
        """That of its measure."""
        return self.quantity.unit if self.quantity else "Gy"

    @property
    def owner(self) -> str | None:
        """The structure or region that it is listed under; None for all tissue."""
        return self.zone.within if self.zone else self.structure

    @property
    def is_void(self) -> bool:
        """Whether it asks for nothing."""
        return self.penalty == 0

    @property
    def is_convex(self) -> bool:
        """Whether it is convex in the dose."""
        return self.measure.is_convex(self.upper)

    @property
    def wants_dose(self) -> bool:
        """Whether too little dose can spoil it."""
        return self.guards(-1) and not self.is_void

    @property
    def needs_each_voxel(self) -> bool:
        """Whether a voxel that gets no dose spoils it."""
        return self.measure.needs_each_voxel(self.upper) and not self.is_void


@dataclass(frozen=True, kw_only=True)
class Bound(Goal):
    """The measure is at most (``upper``) or at least ``dose``, which is finite."""

    dose: float
    delta: float = 0.0  # Gy by which the bound tightens at r = 1
    nominal: bool = False  # exempt from all uncertainty
    is_as_written: bool = True  # False where a tail mean takes the place of a dose-volume goal
    contour: int | None = None  # of a structure that moves, the only one that it is for
    rank: int | None = None  # 1 matters most; with none, the bound is hard

    @property
    def limit(self) -> float:
        """What the measure, negated for a lower bound, must not exceed."""
        is_counted = self.is_as_written and self.dose_volume and self.dose_volume.letter != "D"
        is_strict = is_counted and (self.upper or self.measure.is_voxelwise)
        return (self.dose if self.upper else -self.dose) - _CLEAR_GY * bool(is_strict)

    def loosened(self, gy: float) -> "Bound":
        """The bound with its dose that much further out. It keeps its label."""
        return replace(self, dose=self.dose + (gy if self.upper else -gy))

    @property
    def is_void(self) -> bool:
        """Whether no dose can miss it, as with the paper's "at least 0 Gy"."""
        return not self.upper and self.dose + self.delta <= 0


@dataclass(frozen=True)
class Axis:
    """One axis of the front: a goal, or a penalised sum of several."""

    name: str  # distinct within a protocol, such as "Skin mean"
    goals: tuple[Goal, ...]
    is_sum: bool = False
    has_penalty: bool = False  # one is stated, be it 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "name", printable(self.name))

    @property
    def minimize(self) -> bool:
        """Whether less is better."""
        return self.is_sum or self.goals[0].upper

    @property
    def structure(self) -> str | None:
        """The structure of a single goal."""
        return None if self.is_sum else self.goals[0].structure

    @property
    def unit(self) -> str:
        """That of its value; empty for a sum of unlike quantities."""
        units = {goal.unit for goal in self.counted or self.goals}
        return units.pop() if len(units) == 1 else ""

    @property
    def in_per_cent(self) -> str:
        """Its name with the volume of a tail in per cent, which it is known by too."""
        return self.name.replace(self.goals[0].measure_words, str(self.goals[0].measure))

    @property
    def meaning(self) -> str:
        """What its value is, if its name does not say."""
        if len(self.counted) == 1:
            return "" if (label := self.counted[0].label) == self.name else label
        mean = "root mean square" if self.is_root else "mean"
        return f"{mean} of its goals, weighted by their penalties"

    @property
    def heading(self) -> str:
        """Its name with its unit."""
        return headed(self.name, [self.unit])

    @property
    def counted(self) -> list[Goal]:
        """The goals that make up its value. In a sum, those of penalty 0 only claim voxels."""
        return [goal for goal in self.goals if not (self.is_sum and goal.is_void)]

    @property
    def is_root(self) -> bool:
        """Whether its square, and not its value, counts in matRad's objective."""
        return all(goal.measure.is_squared for goal in self.counted)

    @property
    def penalty(self) -> float:
        """The sum of its goals' penalties."""
        return sum(goal.penalty for goal in self.goals)


def prescribed_dose(goals: Iterable[Goal]) -> float | None:
    """The highest dose that any of the goals draws a structure up to."""
    doses = (
        goal.dose if isinstance(goal, Bound) and not goal.upper else goal.measure.reference
        for goal in goals
        if goal.wants_dose and goal.quantity is None
    )
    return max(doses, default=0.0) or None
