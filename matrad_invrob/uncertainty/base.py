"""The dose that a plan may give at a robustness level, as matrices."""

import typing
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np

from matrad_invrob.arrays import Indices, Mask, Sparse, Vector
from matrad_invrob.errors import InputError, warn
from matrad_invrob.goals.goal import Goal
from matrad_invrob.goals.quantities import Quantity
from matrad_invrob.monitor import quietly
from matrad_invrob.patient.case import Case, Scenario
from matrad_invrob.patient.fluence import second_differences
from matrad_invrob.patient.grids import Resampler
from matrad_invrob.patient.resampled import Resampled
from matrad_invrob.patient.shadows import in_shadow
from matrad_invrob.program.function import Function
from matrad_invrob.program.nonlinear import Constant, with_error
from matrad_invrob.program.operators import Operator, Stored, summed_row
from matrad_invrob.program.products import Products
from matrad_invrob.program.reductions import RootMeanSquare
from matrad_invrob.program.terms import Combination, Term
from matrad_invrob.uncertainty.ball import Ball

# The matrices that upper bounds (+1) and lower bounds (-1) must hold for.
Extremes: TypeAlias = Mapping[int, Sequence[Operator]]
Settings: TypeAlias = Mapping[str, Any]  # the keys of [uncertainty]
ByPhase: TypeAlias = Mapping[int | None, Indices]  # voxels; None is the nominal CT phase

NO_ERROR = "no error"
_NEXT_TO_NONE = 0.005  # of r


class Structures(typing.Protocol):
    """What the notes of an error model ask of the goals' structures."""

    def own(self, goal: Goal, grid: str | None = None) -> Indices: ...

    def is_ptv(self, name: str) -> bool: ...


class GoalDoses(typing.Protocol):
    """What an error model asks of a goal's ``Aggregation``."""

    @property
    def goal(self) -> Goal: ...

    def function(self) -> Function: ...


class Reach(NamedTuple):
    """Where the beamlets give dose under one error."""

    words: str  # such as " in scenario 3"
    phase: int | None
    doses: Vector  # positive in the voxels of the grid that get any
    in_shadow: Callable[[Indices], Mask] | None = None  # which of some voxels get far too little


class WorstError(NamedTuple):
    """The error under which a goal stands worst, and the dose under it."""

    words: str
    dose: Callable[[], Vector]  # on the protocol's grid


@dataclass(frozen=True, eq=False)
class Contour:
    """A structure's voxels under some of the errors. Only one that moves has several contours."""

    voxels: Indices
    nominal: Operator  # for a moved contour, the dose of the nominal one at like places
    extremes: Extremes
    relative: float
    scenarios: tuple[int | None, ...]  # for each extreme, which of the model's own it stands for
    phase: int | None = None  # the CT phase that it belongs to, unless it is the nominal one

    def rows(self, sign: int) -> Term:
        """The largest of ``sign * dose``, with a perturbation for each extreme."""
        perturbations = _perturbations(self.nominal, self.extremes[sign], sign, self.relative)
        return Term(((self.nominal, sign),), self.voxels, perturbations)


class ErrorModel:
    """Gy for the whole course on the protocol's grid, nominal and at the extremes of r = 1.

    The base class has the relative error alone, which every other model combines with.
    """

    keys: ClassVar[Settings] = {}  # its own in [uncertainty], with their types
    reads_scenarios: ClassVar[bool] = False  # those in dij, and with them its CT phases
    is_geometric: ClassVar[bool] = False  # its errors move the dose
    overrides_modes: ClassVar[bool] = False  # a bound holds under each error, however it is marked

    def __init__(
        self, case: Case, settings: Settings, on_ct: bool, quantity: Quantity, source: str
    ) -> None:
        self.case, self.settings, self.on_ct, self.source = case, settings, on_ct, source
        self.quantity, self.grid = quantity, case.ct_grid if on_ct else case.dose_grid
        self._others: dict[Quantity, ErrorModel] = {}
        self._means: dict[tuple[Operator, int], tuple[Indices, Operator]] = {}
        self._contours: dict[int, tuple[ByPhase, list[Contour]]] = {}
        self.factors = self.factors_in(case)
        self.dose = quantity.operator(case, self.factors, slice(None))  # on the dose grid
        self.nominal = self._on_grid(self.dose)
        self.extremes = self.find_extremes()

    def of(self, quantity: Quantity | None) -> "ErrorModel":
        """The same errors, of a goal's quantity."""
        quantity = replace(quantity or self.quantity, background=False)
        if quantity != self.quantity and quantity not in self._others:
            with quietly():
                own = type(self)(self.case, self.settings, self.on_ct, quantity, self.source)
            self._others[quantity] = own
        return self._others.get(quantity, self)

    @cached_property
    def background(self) -> Operator:
        """The dose that was given before, which no error changes."""
        return Constant(self.earlier(self.on_ct), self.dose.shape[1])

    def earlier(self, on_ct: bool) -> Vector:
        """Its values in this quantity, on either grid."""
        if (given := (case := self.case)._background) is None:
            raise InputError(f"{self.source}: a goal counts the background. Name it: [background].")
        dose = given.dose if on_ct else Resampler(case.ct_grid, case.dose_grid).apply(given.dose)
        return self.quantity.of_cube(case, dose, given.fractions, on_ct)

    def factors_in(self, scenario: Case | Scenario) -> list[Sparse]:
        """The matrices that the quantity is a function of there."""
        return self.quantity.factors(self.case, scenario.dose, scenario.biology)

    def on_the_ct(self, w: Vector) -> Vector:
        """With no error, whatever the protocol's grid."""
        return self.resampler.apply(self.dose.apply(w))

    @classmethod
    def is_asked(cls, settings: Settings) -> bool:
        """Whether a protocol asks for it."""
        return any(settings.get(key) is not None for key in cls.keys)

    @classmethod
    def check(cls, settings: Settings) -> None:
        """Refuse keys of its own that do not go together. By default it needs them all."""
        if None in map(settings.get, cls.keys):
            keys = " and ".join(f'"{key}"' for key in cls.keys)
            raise InputError(f"give both {keys}, or neither.")

    @classmethod
    def ball(cls, settings: Settings, fractions: float) -> Ball | None:
        """Its errors, if they are shifts in all directions and of all sizes up to a limit."""
        return None

    @classmethod
    def inputs(cls, case: Case, settings: Settings) -> list[Any]:
        """The arrays that it reads of a case, beside the nominal dose and the scenarios' doses."""
        return []

    @classmethod
    def shift_sizes(cls, settings: Settings) -> Sequence[float] | None:
        """The shifts along x, y and z that recompute its errors, if there are such."""
        return None

    def errors(self) -> list[Operator]:
        """The dose under each error at r = 1."""
        return []

    def find_extremes(self) -> Extremes:
        """By default each error counts on both sides, beside the nominal dose."""
        return dict.fromkeys((1, -1), (self.nominal, *self.errors()))

    def bound_function(self, doses: GoalDoses) -> Function:
        """A bound's measure under the worst error."""
        return doses.function()

    def error_names(self, sign: int) -> list[str]:
        """Words for each of the extremes on one side, at r = 1."""
        return [NO_ERROR, *(f"error {k}" for k in range(1, len(self.extremes[sign])))]

    def worst_error(
        self, term: Term, contour: Contour, sign: int, products: Products, level: float
    ) -> WorstError:
        """That of a bound's term on a contour. ``sign`` is 1 for an upper bound, and else -1."""
        place = int(term.values(products, level).argmax())
        number = contour.scenarios[place] or 0
        share, name = sign * level * contour.relative, self.error_names(sign)[number]
        name += f", {100 * level:.3g} % of the way" * (name != NO_ERROR and level < 1)
        perturbation = _perturbations(self.nominal, self.extremes[sign], sign, contour.relative)

        def dose() -> Vector:
            parts = (sign * level * by * products[own] for own, by in perturbation[number])
            return sum(parts, products[self.nominal])

        return WorstError(with_dose_error(name, share), dose)

    def cases(self, contour: Contour, products: Products, level: float) -> list[Vector]:
        """The voxel doses that enclose those under the errors of a level, too high and too low."""
        nominal = products[contour.nominal][contour.voxels]
        each = ((sign, contour.rows(sign)) for sign in (1, -1))
        return [
            nominal + sign * level * rows.product(own, products)
            for sign, rows in each
            for own in rows.perturbations
        ]

    def sorted_cases(
        self, contour: Contour, products: Products, level: float
    ) -> Iterator[tuple[float, Any]]:
        """The nominal dose and then the cases, each as a factor and voxel doses in rising order.

        This is part of each slider move. Hence single precision, each case only once, and no new
        sort for one that is a multiple of the nominal dose.
        """
        rows = cache(lambda own: products.rows_of(own, contour.voxels).astype(np.float32))
        errors = {
            tuple((operator, float(sign * level * factor)) for operator, factor in perturbation)
            for sign in (1, -1)
            for perturbation in contour.rows(sign).perturbations
        }
        yield 1.0, (nominal := np.sort(rows(contour.nominal)))
        for error in filter(None, errors if level else ()):
            scale = 1 + sum(factor for _, factor in error)
            if scale > 0 and all(operator is contour.nominal for operator, _ in error):
                yield scale, nominal
            else:
                yield 1.0, np.sort(sum((by * rows(op) for op, by in error), rows(contour.nominal)))

    def rests_on(self, has_uncertain_objectives: bool) -> str:
        """One sentence on what r is checked in, and what that leaves out."""
        return "r rests on the dose in dij, with the patient and the beams where they were planned."

    def words(self, level: float) -> list[str]:
        """What a level covers beside the relative error, such as "a 3 % range error"."""
        return []

    def axis(self) -> dict[str, float]:
        """What r = 1 is in physical units, by the label of an axis. The first above 0 is shown."""
        is_one_share = not (self.keys or self.settings["relative_by_structure"])
        return {"Dose error (%)": 100 * self.settings["relative"]} if is_one_share else {}

    def note(self, goals: Sequence[Goal], structures: Structures) -> None:
        """Warn where it may not cover these goals."""

    def reaches(self, with_shifts: bool) -> Iterator[Reach]:
        """Where the beamlets give dose, under each error that may change that."""
        yield Reach("", None, self.reached(self.case.dose), self._in_shadow)

    def _in_shadow(self, voxels: Indices) -> Mask:
        open_dose, to_ct = (
            self.case.dose @ np.ones(self.dose.shape[1]),
            self.on_ct and self.resampler,
        )
        return in_shadow(open_dose, self.case.dose_grid, voxels, to_ct or None)

    @cached_property
    def probabilities(self) -> Vector:
        """The probability of each perturbation."""
        if (count := len(self.extremes[1])) > 1:
            source = "pln.multScen" if self.reads_scenarios else next(iter(self.keys))
            warn(f"{source} gives no probabilities, so all scenarios count alike.")
        return np.full(count, 1 / count)

    @cached_property
    def phases(self) -> list[int]:
        """The perturbation of each CT phase that counts, with no other error."""
        return [0]

    def moved_contours(self, relative: float, voxels: ByPhase) -> list[Contour]:
        """The contours of a structure with these voxels in each CT phase, the nominal one first."""
        every = tuple(range(len(self.extremes[1])))
        return [Contour(voxels[None], self.nominal, self.extremes, relative, every)]

    def contours(self, structure: str, voxels: ByPhase) -> list[Contour]:
        """``moved_contours``, built once for each table of voxels."""
        if id(voxels) not in self._contours:  # holding them keeps their id apart
            contours = self.moved_contours(self.relative(structure), voxels)
            self._contours[id(voxels)] = voxels, contours
        return self._contours[id(voxels)][1]

    def relative(self, structure: str) -> float:
        """The relative error on the voxels of a structure or region."""
        return self.settings["relative_by_structure"].get(structure, self.settings["relative"])

    def describe(self, level: float) -> str:
        """What a level covers, in words and, where they are known, in physical units."""
        parts = self.words(level)
        stated = {self.settings["relative"], *self.settings["relative_by_structure"].values()}
        if shares := stated - {0}:
            ends = sorted({min(shares), max(shares)})
            parts.append(f"a {' to '.join(f'{100 * level * s:.3g}' for s in ends)} % dose error")
        if not parts:
            return "the doses are taken as certain"
        if level < _NEXT_TO_NONE:
            return "covers next to no error" if level else "covers no error"
        return "covers " + ", with ".join(parts)

    @cached_property
    def resampler(self) -> Resampler:
        """The resampler from the dose grid to the CT grid."""
        return Resampler(self.case.dose_grid, self.case.ct_grid)

    def operator(self, factors: Sequence[Sparse]) -> Operator:
        """The quantity of matrices like ``factors``, on the grid and for the whole course."""
        return self._on_grid(self.quantity.operator(self.case, factors, slice(None)))

    def _on_grid(self, stored: Stored) -> Operator:
        return Resampled(stored, self.resampler, self.grid.size) if self.on_ct else stored

    def reached(self, matrix: Sparse) -> Vector:
        """For each voxel of the grid, a number that is positive if a dose matrix reaches it."""
        rows = np.diff(matrix.indptr).astype(float)
        return self.resampler.apply(rows) if self.on_ct else rows

    @cached_property
    def lit(self) -> Vector:
        """Positive for the voxels that get dose in any of the matrices."""
        if [*(extremes := self.extremes[1])] == [self.nominal]:
            return self.reached(self.case.dose)
        ones = np.ones(self.case.dose.shape[1])
        products = {operator.core: operator.core.apply(ones) for operator in extremes}
        return sum((operator.lifted(products[operator.core]) for operator in extremes), np.zeros(1))

    def mean(self, operator: Operator, voxels: Indices) -> Operator:
        """The mean of an operator's rows, as one row."""
        key = operator, id(voxels)
        if key not in self._means:
            row = summed_row(operator, voxels, np.full(len(voxels), 1 / len(voxels)))
            self._means[key] = voxels, row  # holding them keeps their id apart
        return self._means[key][1]

    def roughness(self, unit: float, place: str) -> Term:
        """The root mean square of the weights' second differences, times ``unit``."""
        case = self.case
        if not case._is_photons:
            raise InputError(f"{place}: roughness is for photons, and this is {case.modality}.")
        if not case.beams:
            raise InputError(f"{place}: roughness needs the beams, but {case.why_no_beams}.")
        differences, count = self._differences, self._differences.shape[0]
        rms = RootMeanSquare(count, signed=True)
        return Term(((differences, unit),), np.arange(count), reduction=rms)

    @cached_property
    def _differences(self) -> Stored:
        dose = self.case.dose
        rows = second_differences(self.case.beams, np.ones(dose.shape[0]) @ dose > 0)
        return Stored(rows if rows.shape[0] else np.zeros((1, dose.shape[1])))

    def perturbations(self, structure: str, sign: int) -> tuple[Combination, ...]:
        """Each A1 for the rows ``sign * dose``, on voxels that stay where they are."""
        return _perturbations(self.nominal, self.extremes[sign], sign, self.relative(structure))


def _perturbations(
    nominal: Operator, extremes: Sequence[Operator], sign: int, relative: float
) -> tuple[Combination, ...]:
    """Each A1 for the rows ``sign * dose``, so that r = 1 reaches that extreme."""
    perturbations: list[Combination] = []
    for extreme in extremes:
        if relative and not extreme.is_linear:
            perturbations.append(((with_error(extreme, sign * relative), sign), (nominal, -sign)))
        elif extreme is nominal:
            perturbations.append(((extreme, relative),) if relative else ())
        else:
            perturbations.append(((extreme, sign + relative), (nominal, -sign)))
    return tuple(perturbations)


def with_dose_error(words: str, share: float) -> str:
    """An error in words, together with one of all the dose by a share."""
    parts = [words] * (words != NO_ERROR) + [f"dose {100 * share:+.3g} %"] * bool(share)
    return ", ".join(parts) or NO_ERROR


def moved_by(shift: Sequence[float], range_percent: float = 0.0, range_mm: float = 0.0) -> str:
    """Such as "x +2.1 mm, z -0.4 mm, range +3 %"."""
    sizes = [*zip("xyz", shift, ["mm"] * 3, strict=True)]
    sizes += [("range", range_percent, "%"), ("range", range_mm, "mm")]
    parts = (f"{name} {size:+.1f} {unit}" for name, size, unit in sizes if round(size, 1))
    return ", ".join(parts) or NO_ERROR


def along_one_axis(level: float, sizes: Sequence[float]) -> str:
    """The setup error that a level covers, if that is one of the shifts along x, y and z."""
    if np.allclose(sizes, sizes[0]):
        return f"a {level * sizes[0]:.3g} mm setup error along one axis"
    each = (
        f"{level * mm:.3g} mm along {axis}" for axis, mm in zip("xyz", sizes, strict=True) if mm
    )
    return f"a setup error of {' or '.join(each)}"


def range_error(level: float, percent: float, mm: float) -> str:
    """The size of the range error that a level covers, such as "3 % + 1 mm"; empty for none."""
    return " + ".join(
        f"{level * size:.3g} {unit}" for size, unit in [(percent, "%"), (mm, "mm")] if size
    )


def voxel_counts(counts: Mapping[str, tuple[int, int]]) -> str:
    """So many of each structure's voxels, in words."""
    return ", ".join(f"{name} ({n:,} of {total:,} voxels)" for name, (n, total) in counts.items())
