"""The result of an evaluation, and its file. docs/evaluation.md describes the variables."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import starmap
from typing import Any

import numpy as np
from numpy.typing import NDArray

from matrad_invrob import provenance
from matrad_invrob.arrays import Matrix, Vector
from matrad_invrob.errors import InputError
from matrad_invrob.files import PathLike
from matrad_invrob.matrad.session.patient import steps_of
from matrad_invrob.patient.case import Grid, Structure
from matrad_invrob.planning.statuses import is_met
from matrad_invrob.study.evaluation.figures import GoalFigures, PassRate, in_gy, verdict_on
from matrad_invrob.study.evaluation.kinds import KINDS, Listed
from matrad_invrob.study.evaluation.measured import Measured
from matrad_invrob.study.files import storage
from matrad_invrob.study.files.storage import text_cell

FORMAT_VERSION = 2
WORDED = ("Goal", "Worst under")  # the columns of the table that hold no figures
_MARKER = "matrad-invrob evaluation"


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
    # One row for each planned error that was tried: its number, its level and each goal's miss.
    _trials: Matrix = field(repr=False)
    _checksum: str = field(repr=False)
    dose_grid: str = "dij"  # or "fine": where matRad computed the dose
    dose_grid_mm: tuple[float, ...] | None = None  # its steps along x, y and z, if they are known
    claimed_share: float | None = None  # of a sample of patients, by the plan's r or else by r = 1
    _kind: Listed = field(default_factory=Listed, repr=False)
    # For a stopped run: each scenario's place among those wanted, and the table of ``Voxelwise``.
    _numbers: tuple[int, ...] = field(default=(), repr=False)
    _extremes: Matrix = field(default_factory=lambda: np.zeros((2, 0)), repr=False)
    _steps: tuple[str, ...] = field(default=(), repr=False)  # that made the plan, and then it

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
    def measured_share(self) -> PassRate | None:
        """Beside ``claimed_share``: the patients in whom the bounds that r covers are missed by no
        more than ``tolerance``."""
        covered = (goal for goal in self.goals if goal.limit is not None and not goal.is_exempt)
        near = [goal.misses <= self.tolerance for goal in covered]
        is_known = near and self.claimed_share is not None
        return PassRate.of(np.all(near, axis=0), is_sample=True) if is_known else None

    @property
    def misses_at_r(self) -> Vector | None:
        """Each goal's worst miss in Gy with the errors at the plan's own r, if r was measured.

        Of errors in all directions, it is the worst up to that r, or up to a higher measured one.
        """
        return None if self.r is None or self._measured is None else self._measured.misses

    @property
    def _measured(self) -> Measured | None:
        if self.measured_r is None:
            return None
        return Measured(
            self._kind, self.goals, self._trials, self.measured_r, self.r, self.tolerance
        )

    @property
    def _has_voxelwise(self) -> bool:
        return self.wanted > 1 and not np.isnan([goal.voxelwise for goal in self.goals]).all()

    def table(self) -> tuple[list[str], list[list[str]]]:
        """The heads and rows of a table of the goals."""
        heads = ["Goal", "No error", "Worst", "Missed by", "Met in", "Voxel-wise", "Worst under"]
        rows = []
        for goal in self.goals:
            under = self.scenarios[(goal.figures if goal.upper else -goal.figures).argmax()]
            miss = "" if goal.met is None or goal.met.all() else in_gy(goal.misses.max())
            figures = goal.figures[0], goal.worst, goal.voxelwise
            nominal, worst, voxelwise = (f"{value:.2f} {goal.unit}" for value in figures)
            rate = str(goal.pass_rate or "")
            rows.append([goal.label, nominal, worst, miss, rate, voxelwise, under])
        shown = (
            [0, 1, 3]
            if self.wanted == 1
            else [k for k in range(7) if k != 5 or self._has_voxelwise]
        )
        return [heads[k] for k in shown], [[row[k] for k in shown] for row in rows]

    def _missed_columns(self) -> list[list[str]]:
        """For each row of the table, the heads of the figures that miss the bound."""
        heads = "No error", "Worst", "Voxel-wise"
        misses = ((goal.misses[0], goal.misses.max(), goal.voxelwise_miss) for goal in self.goals)
        return [
            [head for head, gy in zip(heads, own, strict=True) if gy > 0 and not is_met(gy)]
            for own in misses
        ]

    def summary(self) -> list[str]:
        """Sentences on the dose grid, the pass rate and the measured r."""
        stopped = f"Only {len(self.scenarios)} of {self.wanted} scenarios are computed."
        return [*[stopped] * (not self.is_complete), self._on_grid(), *self._on_bounds()]

    def _on_grid(self) -> str:
        steps = [f"{step:.3g}" for step in self.dose_grid_mm or ()]
        size = f" of {' x '.join(steps if len(set(steps)) > 1 else steps[:1])} mm" * bool(steps)
        if self.dose_grid == "fine":
            is_ct = np.allclose(self.dose_grid_mm or 0, steps_of(self.grid))
            where = "at the CT's own points" if is_ct else "over the whole CT"
            return f"matRad computed the dose on a fine grid{size}, {where}."
        return (
            f"matRad computed the dose on the workspace's own dose grid{size}. Between its points "
            "the dose is interpolated, and can be far off if that grid is coarse."
        )

    def _on_bounds(self) -> Iterator[str]:
        if self.wanted == 1:
            y, x, z = np.unravel_index(self.dose.argmax(), self.dose.shape)
            at = f"x = {self.grid.x[x]:.0f}, y = {self.grid.y[y]:.0f}, z = {self.grid.z[z]:.0f} mm"
            yield f"Highest dose: {self.dose.max():.1f} Gy, at {at}."
        if (strict := self.pass_rate) is None:
            yield 'There is no bound to pass. Add goals such as "CTV D95>=45".'
            return
        if self.wanted == 1:
            misses = np.array([goal.misses[0] for goal in self.goals])
            yield f"With no error, the recomputed dose {verdict_on(self.goals, misses)}."
            return
        line = f"Scenarios that keep every bound: {strict}"
        if (near := self.pass_rate_within_tolerance) != strict:
            line += f"; within {self.tolerance:g} Gy: {near}"
        yield f"{line}." + " Brackets hold 95 % confidence intervals." * self.is_sample
        if self._has_voxelwise:
            verdict = verdict_on(self.goals, np.array([goal.voxelwise_miss for goal in self.goals]))
            grows = " These extremes widen as a random sample grows." * self.is_sample
            yield (
                "Voxel-wise, with each voxel at its least or its highest dose over the scenarios, "
                f"the plan {verdict}.{grows}"
            )
        if (share := self.measured_share) and share.count and self.claimed_share is not None:
            who = "r = 1 stands for" if self.r is None else f"The plan's r = {self.r:.2f} claims"
            claimed = math.floor(100 * self.claimed_share + 1e-6)  # as the plan says it
            yield (
                f"{who} {claimed} % of patients. In the sample, "
                f"{100 * share.share:.0f} % keep the bounds within {self.tolerance:g} Gy: {share}. "
                + share.verdict(self.claimed_share)
            )
        if measured := self._measured:
            yield from measured.sentences()
        elif self.r is not None and not share:
            yield f"The plan's own r is {self.r:.2f}."

    def save(self, path: PathLike) -> None:
        """Write a MAT file that MATLAB, Octave and SciPy load."""
        goals, structures, count = self.goals, self.structures, len(self.scenarios)
        rates = [*(goal.pass_rate for goal in goals), self.measured_share, self.pass_rate]
        shares = np.array([rate.share if rate else np.nan for rate in rates])
        ends = np.array([(rate and rate.interval) or (np.nan, np.nan) for rate in rates])
        bands = np.reshape(list(self.dvh.values()), (len(self.dvh), 3, len(self.dvh_dose)))
        voxels = np.concatenate([np.zeros(0, int), *(own.voxels for own in structures)])
        variables = {
            "format": _MARKER,
            "formatVersion": float(FORMAT_VERSION),
            "checksum": self._checksum,
            **provenance.variables(self._steps),
            "description": self.description,
            "summary": text_cell(self.summary()),
            "quantity": self.quantity,
            "doseGrid": self.dose_grid,
            "doseGridMm": np.array([self.dose_grid_mm or [np.nan] * 3], float),
            "w": self.w[:, None],
            "scenarioNames": text_cell(self.scenarios),
            "scenariosWanted": float(self.wanted),
            "scenarioNumbers": _column([*(self._numbers or range(count))]) + 1,
            "errorKind": self._kind.name,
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
            "voxelwiseFigures": _column([goal.voxelwise for goal in goals]),
            "voxelwiseMisses": _column([goal.voxelwise_miss for goal in goals]),
            "passRates": shares[:-2, None],
            "passIntervals": ends[:-2],
            "passRate": shares[-1],
            "passInterval": ends[-1:],
            "claimedShare": _column([self.claimed_share]),
            "measuredShare": shares[-2],
            "measuredShareInterval": ends[-2:-1],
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
            "extremesSoFar": self._extremes,
            **{axis: getattr(self.grid, axis)[None, :] for axis in "xyz"},
            "cubeHU": np.zeros((0, 0)) if self.ct is None else self.ct.astype(np.float32),
            "structureNames": text_cell([own.name for own in structures]),
            "structureTypes": text_cell([own.kind for own in structures]),
            "structureColours": np.reshape([s.colour or [np.nan] * 3 for s in structures], (-1, 3)),
            "structureSizes": _column([len(own.voxels) for own in structures]),
            "structureVoxels": voxels[:, None].astype(np.uint32) + 1,
        }
        storage.write(path, variables)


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
        *(
            stored.vector(name, count, finite=False).tolist()
            for name in ("voxelwiseFigures", "voxelwiseMisses")
            if stored.version > 1
        ),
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
        _steps=stored.steps,
        wanted=int(stored.vector("scenariosWanted", 1)[0]),
        is_sample=is_sample,
        tolerance=stored.number("tolerance"),
        r=optional("r")[0],
        measured_r=optional("measuredR")[0],
        _trials=trials - np.eye(1, 2 + count),
        _checksum=stored.text("checksum"),
        **(_since_format_2(stored, len(scenarios)) if stored.version > 1 else {}),
    )


def _since_format_2(stored: storage.StoredFile, scenarios: int) -> dict[str, Any]:
    steps, claimed = stored.vector("doseGridMm", 3, False), stored.vector("claimedShare", 1, False)
    numbers = stored.vector("scenarioNumbers", scenarios).astype(int) - 1
    if (kind := KINDS.get(stored.text("errorKind"))) is None:
        raise stored.damaged("errorKind")
    if (
        numbers[0]
        or np.any(np.diff(numbers) < 1)
        or numbers[-1] >= stored.number("scenariosWanted")
    ):
        raise stored.damaged("scenarioNumbers")
    return {
        "dose_grid": stored.text("doseGrid"),
        "dose_grid_mm": None if np.isnan(steps).any() else tuple(steps.tolist()),
        "claimed_share": None if np.isnan(claimed[0]) else float(claimed[0]),
        "_kind": kind,
        "_numbers": tuple(numbers.tolist()),
        "_extremes": stored.matrix("extremesSoFar", 2, -1, finite=False),
    }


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
