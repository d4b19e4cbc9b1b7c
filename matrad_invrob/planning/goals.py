"""Goals in the one form that the rest of the code reads, however the protocol spelt them."""

from dataclasses import dataclass
from typing import Literal

from matrad_invrob.planning.measures import Measure


@dataclass(frozen=True)
class DoseVolume:
    """A dose-volume figure as written: D at a volume in per cent, or V at a dose in Gy."""

    letter: Literal["D", "V"]
    at: float
    limit: float | None = None  # Gy for D, per cent for V; None in an objective

    def __str__(self) -> str:
        return f"{self.letter}{self.at:g}"

    @property
    def unit(self) -> str:
        """The unit of the figure's value and of its limit."""
        return "Gy" if self.letter == "D" else "%"


@dataclass(frozen=True)
class Bound:
    """``measure`` of ``structure`` is at most (``upper``) or at least ``dose``, which is finite."""

    structure: str
    measure: Measure
    upper: bool
    dose: float
    label: str  # such as "PTV min >= 40 Gy"
    place: str  # such as "liver.toml, constraint 3"
    delta: float = 0.0  # Gy by which the bound tightens at r = 1
    nominal: bool = False  # exempt from all uncertainty
    dose_volume: DoseVolume | None = None  # the goal that this tail mean stands in for

    def guards(self, sign: int) -> bool:
        """Whether it guards against too much dose (+1), or against too little (-1)."""
        return self.measure.guards(sign, self.upper)

    @property
    def is_void(self) -> bool:
        """Whether no dose can miss it, as with the paper's "at least 0 Gy"."""
        return not self.upper and self.dose + self.delta <= 0


@dataclass(frozen=True)
class Aim:
    """``measure`` of ``structure`` is to be minimised or maximised."""

    structure: str
    measure: Measure
    minimize: bool
    name: str  # distinct within a protocol, such as "Skin mean"
    place: str
    dose_volume: DoseVolume | None = None
