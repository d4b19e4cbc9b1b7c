"""What every measure can say of itself."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np
from numpy.typing import ArrayLike

from matrad_invrob.arrays import Vector
from matrad_invrob.errors import InputError
from matrad_invrob.program.function import Function
from matrad_invrob.program.terms import Term


class Doses(Protocol):
    """The voxel doses of one goal, as the program reads them."""

    is_one_dose: ClassVar[bool]  # both signs read the same errors, perturbation for perturbation

    def rows(self, sign: int) -> Term:
        """The largest of ``sign * dose``, under the errors that make it larger."""

    def mean(self, sign: int) -> Term:
        """The mean of ``sign * dose``, under the errors that make it larger."""

    def lit(self, term: Term) -> Term:
        """The term without the voxels that get no dose under any error."""

    def roughness(self) -> Term:
        """That of the fluence, as dose in these voxels."""


@dataclass(frozen=True)
class Measure(ABC):
    """A number, in Gy, that sums up the dose of a structure.

    Its fields are the keys that a protocol gives it, in the protocol's units.
    """

    word: ClassVar[str]  # what a protocol calls it
    synonyms: ClassVar[tuple[str, ...]] = ()
    # Bounded from above and minimised ("max"), the opposite ("min"), or only an "objective".
    senses: ClassVar[tuple[str, ...]] = ("max",)
    is_squared: ClassVar[bool] = False  # its square counts in a penalised sum, as in matRad
    is_voxelwise: ClassVar[bool] = False  # a bound on it is the same bound on each voxel
    is_mean: ClassVar[bool] = False  # linear in the dose; as an objective it is nominal
    reads_dose: ClassVar[bool] = True  # or else the weights alone, which no error changes

    def __str__(self) -> str:
        return self.word

    @classmethod
    def bound_key(cls, sense: str) -> str:
        """The key of a [[constraint]] table that bounds it."""
        return f"{sense}_{cls.word}"

    def simplest(self) -> "Measure":
        """This measure, as one of a simpler kind if these fields make it one."""
        return self

    def of(self, doses: ArrayLike) -> float:
        """The true value for these voxel doses; as in matRad, NaN if there are none."""
        values = finite_doses(doses)
        return self.value(values) if values.size else math.nan

    @abstractmethod
    def value(self, doses: Vector) -> float:
        """The measure of one or more voxel doses, by its definition."""

    @abstractmethod
    def term(self, doses: Doses, upper: bool) -> Function:
        """The measure if it is to be low (``upper``), and its negative if it is to be high."""

    def is_convex(self, upper: bool) -> bool:
        """Whether the term is convex in the dose. If not, its reductions must have majorants."""
        return False

    def guards(self, sign: int, upper: bool) -> bool:
        """Whether keeping it low, or high, guards against too much dose (+1) or too little (-1)."""
        return (sign > 0) == upper

    @property
    def reference(self) -> float:
        """The dose that it is counted from."""
        return 0.0

    def limits_mean(self, upper: bool) -> bool:
        """Whether a bound on it, counted from the reference, holds for the mean dose too."""
        return False

    def needs_each_voxel(self, upper: bool) -> bool:
        """Whether a voxel that gets no dose spoils it."""
        return self.guards(-1, upper)

    def hangs_on_each_voxel(self, upper: bool) -> bool:
        """Whether one voxel with no dose makes it 0, whatever the others get."""
        return False

    @property
    def volumes(self) -> tuple[float, float] | None:
        """The stretch of the DVH, in per cent, that it is the mean of, from its outer end."""
        return None


class ConvexMeasure(Measure):
    """A measure that is convex on each side it is bounded from, and limits the mean dose there."""

    def is_convex(self, upper: bool) -> bool:
        return True

    def limits_mean(self, upper: bool) -> bool:
        return True


@dataclass(frozen=True)
class FromThreshold(Measure):
    """A measure that is counted from ``threshold``, in Gy."""

    threshold: float

    @property
    def reference(self) -> float:
        return self.threshold


def finite_doses(doses: ArrayLike) -> Vector:
    """A caller's voxel doses as a vector."""
    values = np.ravel(doses).astype(np.float64, copy=False)
    if not np.isfinite(values).all():
        raise InputError("A voxel dose is NaN or infinite.")
    return values
