"""The result of an evaluation, and its file. docs/evaluation.md describes the variables."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import starmap
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import betaincinv

from matrad_invrob.arrays import Mask, Matrix, Vector
from matrad_invrob.errors import InputError
from matrad_invrob.files import PathLike
from matrad_invrob.patient.case import Grid, Structure
from matrad_invrob.planning.statuses import is_met
from matrad_invrob.study.files import storage
from matrad_invrob.study.files.storage import text_cell

FORMAT_VERSION = 1
CONFIDENCE = 0.95
_MARKER = "matrad-invrob evaluation"
_SHOWN_GY = 0.005  # a smaller miss prints as 0.00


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


@dataclass(frozen=True, eq=False)
class Evaluation:
    """A plan's recomputed dose under errors, in Gy for the whole course and on the CT grid.

    The first scenario is the nominal one. ``errors`` has a row for each: the shift in x, y and z in
    mm, the range error in per cent and in mm, the CT phase from 1, and the dose error in per cent.
    ``dvh[name]`` has three rows, in per cent at ``dvh_dose``: nominal, the least and the most.
    """

    description: str
    scenarios: tuple[str, ...]
    errors: Matrix = field(repr=False)
    goals: tuple[GoalFigures, ...] = field(repr=False)
    dvh_dose: Vector = field(repr=False)
    dvh: dict[str, Matrix] = field(repr=False)
    dose: NDArray[np.float64] = field(repr=False)  # nominal, (y, x, z), like the next two
    dose_min: NDArray[np.float64] = field(repr=False)
    dose_max: NDArray[np.float64] = field(repr=False)
    quantity: str
    grid: Grid = field(repr=False)
    ct: NDArray[Any] | None = field(repr=False)
    structures: tuple[Structure, ...] = field(repr=False)
    w: Vector = field(repr=False)
    wanted: int  # scenarios; a stopped run has fewer
    is_sample: bool
    tolerance: float  # Gy by which a bound may be missed at the measured r
    r: float | None  # the plan's own, if it is a share of these errors
    measured_r: float | None  # -1 if a bound is missed with no error; None if it was not measured
    # One row for each planned error that was tried: its number, its scale and each goal's miss.
    _trials: Matrix = field(repr=False)
    _checksum: str = field(repr=False)

    @property
    def is_complete(self) -> bool:
        """Whether every scenario was computed."""
        return len(self.scenarios) == self.wanted

    @property
    def pass_rate(self) -> PassRate | None:
        """How many scenarios keep every bound; None if there is no bound."""
        met = [goal.met for goal in self.goals if goal.met is not None]
        return PassRate.of(np.all(met, axis=0), self.is_sample) if met else None

    @property
    def pass_rate_within_tolerance(self) -> PassRate | None:
        """How many scenarios miss no bound by more than ``tolerance``."""
        near = [goal.misses <= self.tolerance for goal in self.goals if goal.limit is not None]
        return PassRate.of(np.all(near, axis=0), self.is_sample) if near else None

    @property
    def misses_at_r(self) -> Vector | None:
        """Each goal's worst miss in Gy with the errors at the plan's own r, if r was measured."""
        if self.r is None or self.measured_r is None:
            return None
        return self._worst_misses(self._trials[:, 1] == self.r)

    def _worst_misses(self, trials: Mask) -> Vector:
        """Each goal's worst miss, in those trials and with no error."""
        nominal = np.array([goal.misses[0] for goal in self.goals])
        exempt = np.array([goal.is_exempt for goal in self.goals])
        return np.where(exempt, nominal, np.vstack([nominal, self._trials[trials, 2:]]).max(axis=0))

    def table(self) -> tuple[list[str], list[list[str]]]:
        """The heads and rows of a table of the goals."""
        rows = []
        for goal in self.goals:
            under = self.scenarios[(goal.figures if goal.upper else -goal.figures).argmax()]
            miss = "" if goal.met is None or goal.met.all() else _gy(goal.misses.max())
            figures = [f"{value:.2f} {goal.unit}" for value in (goal.figures[0], goal.worst)]
            rows.append([goal.label, *figures, miss, str(goal.pass_rate or ""), under])
        return ["Goal", "No error", "Worst", "Missed by", "Met in", "Worst under"], rows

    def summary(self) -> list[str]:
        """Sentences on the pass rate and the measured r."""
        lines = []
        if not self.is_complete:
            lines.append(f"Only {len(self.scenarios)} of {self.wanted} scenarios are computed.")
        if (strict := self.pass_rate) is None:
            return [*lines, 'There is no bound to pass. Add goals such as "CTV D95>=45".']
        line = f"Scenarios that keep every bound: {strict}"
        if (near := self.pass_rate_within_tolerance) != strict:
            line += f"; within {self.tolerance:g} Gy: {near}"
        lines.append(f"{line}." + " Brackets hold 95 % confidence intervals." * self.is_sample)
        return [*lines, *self._on_levels()]

    def _on_levels(self) -> Iterator[str]:
        own, measured, tolerance = self.r, self.measured_r, self.tolerance
        beside = "" if own is None else f" The plan's own r is {own:.2f}."
        if measured is None:
            if own is not None:
                yield beside.strip()
            return
        if measured < 0:
            why = f"with no error, the recomputed dose misses a bound by more than {tolerance:g} Gy"
            yield f"No measured r: {why}.{beside}"
        else:
            within = f"where no bound is missed by over {tolerance:g} Gy"
            yield f"Measured r = {measured:.2f}, {within}.{beside}"
        if (misses := self.misses_at_r) is None:
            misses, where = np.array([goal.misses[0] for goal in self.goals]), "With no error"
        else:
            where = f"At r = {own:.2f}"
        verdict = f"misses {listed}" if (listed := self._listed(misses)) else "keeps every bound"
        yield f"{where}, the recomputed dose {verdict}."
        if own is None or measured >= own:
            return
        worst = self._worst_misses(self._trials[:, 1] <= own)
        is_worse_below = (worst > np.maximum(misses + _SHOWN_GY, tolerance)).any()
        if is_worse_below:
            listed = self._listed(worst)
            yield f"Smaller errors do more harm: at the sizes tried, it misses {listed}."
        advice = f"To have r = {own:.2f} in the recomputed dose, tighten those bounds by that much"
        if is_worse_below:  # then a larger r mends nothing
            advice += ", or compute dij on a finer grid if it is coarse, and plan again"
        elif measured > 0 and (instead := own * own / measured) <= 1:
            advice += f" and plan again, or pick r = {instead:.2f}, which is an estimate"
        else:
            advice += " and plan again"
        yield f"{advice}. Evaluate the new plan too."

    def _listed(self, misses: Vector) -> str:
        pairs = zip(self.goals, misses, strict=True)
        return "; ".join(f"{goal.label} by {_gy(gy)}" for goal, gy in pairs if gy >= _SHOWN_GY)

    def save(self, path: PathLike) -> None:
        """Write a MAT file that MATLAB, Octave and SciPy load."""
        goals, structures, count = self.goals, self.structures, len(self.scenarios)
        rates = [*(goal.pass_rate for goal in goals), self.pass_rate]
        shares = np.array([rate.share if rate else np.nan for rate in rates])
        ends = np.array([(rate and rate.interval) or (np.nan, np.nan) for rate in rates])
        bands = np.reshape(list(self.dvh.values()), (len(self.dvh), 3, len(self.dvh_dose)))
        voxels = np.concatenate([np.zeros(0, int), *(own.voxels for own in structures)])
        variables = {
            "format": _MARKER,
            "formatVersion": float(FORMAT_VERSION),
            "checksum": self._checksum,
            "description": self.description,
            "summary": text_cell(self.summary()),
            "quantity": self.quantity,
            "w": self.w[:, None],
            "scenarioNames": text_cell(self.scenarios),
            "scenariosWanted": float(self.wanted),
            "isSample": float(self.is_sample),
            "errors": self.errors,
            "goalNames": text_cell([goal.label for goal in goals]),
            "goalUnits": text_cell([goal.unit for goal in goals]),
            "goalLimits": _column([goal.limit for goal in goals]),
            "goalIsUpper": _column([goal.upper for goal in goals]),
            "goalIsExempt": _column([goal.is_exempt for goal in goals]),
            "figures": np.reshape([goal.figures for goal in goals], (len(goals), count)),
            "misses": np.reshape([goal.misses for goal in goals], (len(goals), count)),
            "worst": _column([goal.worst for goal in goals]),
            "passRates": shares[:-1, None],
            "passIntervals": ends[:-1],
            "passRate": shares[-1],
            "passInterval": ends[-1:],
            "tolerance": self.tolerance,
            "r": _column([self.r]),
            "measuredR": _column([self.measured_r]),
            "trials": self._trials + np.eye(1, self._trials.shape[1]),
            "dvhDose": self.dvh_dose[None, :],
            "dvhNames": text_cell(list(self.dvh)),
            **dict(zip(("dvhNominal", "dvhMin", "dvhMax"), bands.swapaxes(0, 1), strict=True)),
            "doseNominal": self.dose,
            "doseMin": self.dose_min,
            "doseMax": self.dose_max,
            **{axis: getattr(self.grid, axis)[None, :] for axis in "xyz"},
            "cubeHU": np.zeros((0, 0)) if self.ct is None else self.ct.astype(np.float32),
            "structureNames": text_cell([own.name for own in structures]),
            "structureTypes": text_cell([own.kind for own in structures]),
            "structureColours": np.reshape([s.colour or [np.nan] * 3 for s in structures], (-1, 3)),
            "structureSizes": _column([len(own.voxels) for own in structures]),
            "structureVoxels": voxels[:, None].astype(np.uint32) + 1,
        }
        storage.write(path, variables)


def _gy(miss: float) -> str:
    return f"{miss:.2f} Gy" if miss >= _SHOWN_GY else "under 0.01 Gy"


def _column(values: list[Any]) -> Matrix:
    """With NaN for None."""
    return np.array(values, dtype=float).reshape(-1, 1)


def load_evaluation(path: PathLike) -> Evaluation:
    """Open the file that ``evaluate`` wrote. It needs no workspace."""
    stored = storage.StoredFile(path)
    if stored.kind != "evaluation":
        raise InputError(f"{path}: is a {stored.kind} file, and an evaluation is needed.")
    if stored.version > FORMAT_VERSION:
        raise InputError(f"{path}: has a newer format than this program reads. Update it.")

    def optional(name: str, length: int = 1) -> list[float | None]:
        return [None if np.isnan(v) else float(v) for v in stored.vector(name, length, False)]

    def cube(name: str) -> Any:
        return stored.vector(name, grid.size).reshape(grid.shape, order="F")

    grid = Grid(stored.vector("x", -1), stored.vector("y", -1), stored.vector("z", -1))
    is_sample = bool(stored.number("isSample"))
    scenarios, labels = tuple(stored.texts("scenarioNames")), stored.texts("goalNames")
    count, units, names = len(labels), stored.texts("goalUnits"), stored.texts("dvhNames")
    if not scenarios or len(units) != count:
        raise stored.damaged("goalUnits" if scenarios else "scenarioNames")
    columns = (
        optional("goalLimits", count),
        map(bool, stored.vector("goalIsUpper", count)),
        stored.matrix("figures", count, len(scenarios)),
        stored.matrix("misses", count, len(scenarios), finite=False),
        map(bool, stored.vector("goalIsExempt", count)),
        [is_sample] * count,
    )
    dvh_dose = stored.vector("dvhDose", -1)
    bands = [stored.matrix(f"dvh{k}", len(names), len(dvh_dose)) for k in ("Nominal", "Min", "Max")]
    trials = stored.matrix("trials", -1, 2 + count, finite=False)
    return Evaluation(
        description=stored.text("description"),
        scenarios=scenarios,
        errors=stored.matrix("errors", len(scenarios), 7),
        goals=tuple(starmap(GoalFigures, zip(labels, units, *columns, strict=True))),
        dvh_dose=dvh_dose,
        dvh=dict(zip(names, np.stack(bands, axis=1), strict=True)),
        dose=cube("doseNominal"),
        dose_min=cube("doseMin"),
        dose_max=cube("doseMax"),
        quantity=stored.text("quantity"),
        grid=grid,
        ct=cube("cubeHU").astype(np.float32) if stored.vector("cubeHU", -1).size else None,
        structures=_structures(stored, grid),
        w=stored.vector("w", -1),
        wanted=int(stored.vector("scenariosWanted", 1)[0]),
        is_sample=is_sample,
        tolerance=stored.number("tolerance"),
        r=optional("r")[0],
        measured_r=optional("measuredR")[0],
        _trials=trials - np.eye(1, 2 + count),
        _checksum=stored.text("checksum"),
    )


def _structures(stored: storage.StoredFile, grid: Grid) -> tuple[Structure, ...]:
    names, kinds = stored.texts("structureNames"), stored.texts("structureTypes")
    sizes = stored.vector("structureSizes", len(names)).astype(int)
    voxels = stored.vector("structureVoxels", -1).astype(np.intp) - 1
    if len(kinds) != len(names) or sizes.sum() != len(voxels) or np.any(voxels // grid.size):
        raise stored.damaged("structureVoxels")
    colours = stored.matrix("structureColours", len(names), 3, finite=False).tolist()
    parts = np.split(voxels, np.cumsum(sizes))[:-1]
    return tuple(
        Structure(name, own, kind, colour=None if np.isnan(red) else (red, green, blue))
        for name, own, kind, (red, green, blue) in zip(names, parts, kinds, colours, strict=True)
    )
