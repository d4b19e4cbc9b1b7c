"""A drawn goal, and what docs/protocol.md says of it."""

from dataclasses import dataclass, replace

SQUARED = (
    "rms_overdose",
    "rms_underdose",
    "rms_deviation",
    "squared_mean_distance",
    "eud_distance",
    "dvh_overdose",
    "dvh_underdose",
)
DISTANCES = ("mean_distance", "squared_mean_distance", "eud_distance")
VOXELWISE = ("VWWC", "VWWC_INV")


@dataclass(frozen=True)
class Goal:
    """A measure of a structure is to be low (``upper``) or high. A bound has a ``limit``.

    The measures are those of a protocol, and "D" and "V" for dose-volume figures. The bound
    "V20 <= 30%" has a ``volume`` of 30 and a ``limit`` of 20; the objective "V20" a ``threshold``.
    """

    structure: str
    measure: str
    upper: bool
    threshold: float | None = None  # Gy
    volume: float | None = None  # per cent
    exponent: float | None = None
    mark: str = "none"
    penalty: float = 1.0
    limit: float | None = None  # Gy
    delta: float = 0.0
    nominal: bool = False
    whole: bool = False
    tail_means: bool = False

    def __str__(self) -> str:
        keys = ", ".join(f"{key} {value:g}" for key, value in self.keys.items())
        words = [self.structure, self.measure + f"({keys})" * bool(keys)]
        if self.limit is not None:
            words.append(f"{'<=' if self.upper else '>='} {self.limit:g}")
        return " ".join(words + [f"[{self.mark}]"] * (self.mark != "none"))

    @property
    def keys(self) -> dict[str, float]:
        """The parameters of the measure."""
        keys = {"threshold": self.threshold, "volume": self.volume, "exponent": self.exponent}
        return {key: value for key, value in keys.items() if value is not None}

    @property
    def sign(self) -> int:
        """The factor that makes the figure one to keep low."""
        return 1 if self.upper else -1

    @property
    def meant(self) -> "Goal":
        """The goal, with the convex measure that the protocol asks for in place of Dx or Vx."""
        if self.measure not in ("D", "V") or not (self.limit is None or self.tail_means):
            return self
        if self.volume is None:
            return replace(self, measure="overdose" if self.upper else "underdose", upper=True)
        if self.upper:
            return replace(self, measure="hottest")
        return replace(self, measure="coldest", volume=100 - self.volume)

    @property
    def is_convex(self) -> bool:
        """Whether it is convex in the dose."""
        measure = self.meant.measure
        if measure == "eud":
            return self.exponent == 1 or (self.exponent > 1) == self.upper
        if measure == "eud_distance":
            return self.exponent == 1 or (self.exponent > 1 and not self.threshold)
        return measure not in ("D", "V", "dvh_overdose", "dvh_underdose")

    @property
    def sides(self) -> set[int]:
        """Whether it minds too much dose (+1), too little (-1), or both."""
        if self.measure in (*DISTANCES, "rms_deviation"):
            return {1, -1} if self.threshold else {1}
        return {-1 if self.measure.endswith("underdose") else self.sign}

    @property
    def extreme(self) -> int:
        """Whether a voxel-wise mark takes each voxel's highest dose (+1) or its lowest (-1)."""
        return -1 if (self.structure == "Target") == (self.mark == "VWWC") else 1

    @property
    def is_hinged(self) -> bool:
        """Whether it is a plain mean over the voxels beyond some dose."""
        return self.meant.measure in ("overdose", "underdose", "hottest", "coldest")
