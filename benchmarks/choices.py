"""The choice of voxels for dose-volume goals, beside HiGHS's mixed-integer optimum.

python benchmarks/choices.py [--cases N]

Each seeded case is one slice with an organ in a hollow of its target, and three dose-volume goals
that must hold under a 2 % error. HiGHS finds the least dose that the organ's goal can name. The
goal is then set a margin above that edge, where a plan exists, or below it, where none does.
"""

import argparse
import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from measuring import print_row
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from matrad_invrob import Protocol, optimize
from matrad_invrob.errors import InfeasibleError, InvRobWarning
from matrad_invrob.patient.case import Case, Grid, Structure

MARGINS = (0.01, 0.03, 0.1, -0.05)  # of the dose at the edge
_ERROR, _LEAST, _PRESCRIPTION, _WARM, _MOST = 0.02, 42.0, 50.0, 56.0, 62.0
_SIDE, _STEP = 9, 7.0  # voxels and mm
_CLEAR = 1e-4  # Gy; a Vx counts a voxel at exactly its dose, and HiGHS has its own tolerance


@dataclass(frozen=True)
class Slice:
    """A case, and the per cent of the volume in each of its goals."""

    dose: np.ndarray  # voxels x beamlets
    target: np.ndarray
    organ: np.ndarray
    covered: int
    warm: int
    spared: int

    def case(self) -> Case:
        axis = _STEP * np.arange(_SIDE)
        grid = Grid(axis, axis, np.zeros(1))
        structures = (
            Structure("Target", self.target, "TARGET"),
            Structure("Organ", self.organ),
            Structure("Body", np.arange(len(self.dose))),
        )
        return Case(sparse.csr_array(self.dose), grid, grid, structures)

    def protocol(self, organ_dose: float) -> Protocol:
        target = [f"V{_PRESCRIPTION} >= {self.covered}%", f"V{_WARM} <= {self.warm}%"]
        return Protocol(
            uncertainty={"relative": _ERROR},
            objectives=[{"structure": "Body", "minimize": "mean"}],
            constraints=[
                {"structure": "Target", "min": _LEAST, "dose_volume": target},
                {"structure": "Organ", "dose_volume": f"V{organ_dose!r} <= {self.spared}%"},
                {"structure": "Body", "max": _MOST},
            ],
        )

    def holds(self, w: np.ndarray, organ_dose: float) -> bool:
        """By counting voxels."""
        low, high = (1 - _ERROR) * self.dose @ w, (1 + _ERROR) * self.dose @ w
        return bool(
            100 * np.sum(low[self.target] >= _PRESCRIPTION) >= self.covered * len(self.target)
            and 100 * np.sum(high[self.target] >= _WARM) <= self.warm * len(self.target)
            and 100 * np.sum(high[self.organ] >= organ_dose) <= self.spared * len(self.organ)
            and low[self.target].min() >= _LEAST - 1e-6
            and high.max() <= _MOST + 1e-6
        )

    def least(self, organ_dose: float | None) -> float | None:
        """The least mean dose or, with no ``organ_dose``, the least that this can be.

        The variables are the weights, the organ's dose, and a switch that lets each voxel go.
        """
        low, high = (1 - _ERROR) * self.dose, (1 + _ERROR) * self.dose
        rows = [-low[self.target], high[self.target], high[self.organ]]
        sizes, beamlets = [len(each) for each in rows], self.dose.shape[1]
        limits = np.repeat([-_PRESCRIPTION, _WARM, 0.0], sizes) - _CLEAR
        reach = np.repeat([_PRESCRIPTION - _LEAST, _MOST - _WARM, _MOST - (organ_dose or 0)], sizes)
        may_go = np.multiply([100 - self.covered, self.warm, self.spared], sizes) // 100
        goal = np.repeat(np.eye(3), sizes, axis=1)
        matrix = sparse.block_array(
            [
                [np.vstack(rows), -goal[2][:, None], sparse.diags_array(-reach - _CLEAR)],
                [high, None, None],
                [None, None, goal],
            ]
        )
        switches, is_edge = np.ones(sum(sizes)), organ_dose is None
        result = milp(
            np.r_[self.dose.mean(axis=0) * (not is_edge), is_edge, 0 * switches],
            constraints=LinearConstraint(matrix, ub=np.r_[limits, [_MOST] * len(high), may_go]),
            integrality=np.r_[np.zeros(beamlets + 1), switches],
            bounds=Bounds(
                np.r_[np.zeros(beamlets), organ_dose or 0.0, 0 * switches],
                np.r_[np.full(beamlets, np.inf), organ_dose or _MOST, switches],
            ),
        )
        assert result.status in (0, 2), result.message  # optimal, or infeasible
        return result.fun if result.success else None


def random_slice(seed: int) -> Slice:
    """Three to five beams at odd angles, which fall off with depth and have a penumbra."""
    rng, axis = np.random.default_rng(seed), _STEP * (np.arange(_SIDE) - _SIDE // 2)
    x, y = np.repeat(axis, _SIDE), np.tile(axis, _SIDE)
    count, side = rng.integers(3, 6), rng.uniform(0, 2 * np.pi)
    columns = []
    for angle in 2 * np.pi * (np.arange(count) + rng.uniform(0, 0.5, count)) / count:
        across, depth = x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)
        for centre in np.arange(-20, 21, 8):
            columns.append(np.exp(-((across - centre) ** 2) / 70 - 0.01 * depth))
    dose = np.column_stack(columns)
    from_organ = np.hypot(x - 15 * np.cos(side), y - 15 * np.sin(side))
    is_organ = from_organ < rng.uniform(11, 15)
    is_target = (np.hypot(x, y) < rng.uniform(16, 20)) & ~is_organ
    shares = (int(rng.choice(own)) for own in ([80, 85, 90], [10, 20, 30], [20, 30, 40]))
    return Slice(dose * (dose > 1e-3), np.flatnonzero(is_target), np.flatnonzero(is_organ), *shares)


class Outcome(NamedTuple):
    """What ``optimize`` made of one protocol."""

    margin: float
    verdict: str  # "found", "not found" or "impossible"
    excess: float | None  # of its mean dose over the mixed-integer optimum, as a share


def outcome(seed: int) -> Outcome | None:
    """The seeds take the margins in turn. None if the target's own goals cannot be met."""
    own, margin = random_slice(seed), MARGINS[seed % len(MARGINS)]
    if not (edge := own.least(None)):
        return None
    organ_dose = round(edge * (1 + margin), 4)
    try:
        with warnings.catch_warnings(action="ignore", category=InvRobWarning):
            plan = optimize(own.case(), own.protocol(organ_dose), robustness=1)
    except InfeasibleError as error:
        return Outcome(margin, "not found" if "One may exist" in str(error) else "impossible", None)
    assert own.holds(plan.w, organ_dose), f"the plan for seed {seed} misses a goal"
    return Outcome(margin, "found", float((own.dose @ plan.w).mean() / own.least(organ_dose) - 1))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cases", type=int, default=120)
    results = list(filter(None, map(outcome, range(parser.parse_args().cases))))
    verdicts = ("found", "not found", "impossible")
    heads = ["Margin", *map(str.capitalize, verdicts), "Median excess", "Worst excess"]
    print_row(*heads, head=True)
    for margin in MARGINS:
        own = [result for result in results if result.margin == margin]
        excess = [result.excess for result in own if result.excess is not None]
        counts = [sum(result.verdict == verdict for result in own) for verdict in verdicts]
        figures = [f"{100 * of(excess):.2f} %" if excess else "" for of in (np.median, max)]
        print_row(f"{100 * margin:+g} %", *counts, *figures)


if __name__ == "__main__":
    main()
