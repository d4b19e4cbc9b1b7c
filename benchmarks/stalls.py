"""How often the interior-point method must start afresh or hand over to HiGHS, on hard cases.

python benchmarks/stalls.py [--cases N] [--tolerance T]

Each seeded case has spots around a spherical target, six shifts as scenarios, and tail goals on a
CT grid that is finer than the dose grid. The shifts are so large that r = 1 is mostly infeasible,
so that the anchors are solved at a level that is barely feasible.
"""

import argparse
import time
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from unittest import mock

import numpy as np
from measuring import print_row
from scipy import sparse

from matrad_invrob import Case, Grid, InfeasibleError, Protocol, Scenario, Structure, compute_front
from matrad_invrob.solvers.external.highs import Highs
from matrad_invrob.solvers.working_set.solver import _Rounds


def _cube(side: int) -> tuple[Grid, np.ndarray]:
    """A grid from -1 to 1, and its voxels' places in matRad's order."""
    axis = np.linspace(-1, 1, side)
    y, x, z = (a.ravel("F") for a in np.meshgrid(axis, axis, axis, indexing="ij"))
    return Grid(axis, axis, axis), np.c_[x, y, z]


def hard_case(seed: int, side: int = 10, spots: int = 160) -> tuple[Case, Protocol]:
    """The dose grid has that many voxels along a side, and the CT grid 1.6 times as many."""
    rng = np.random.default_rng(seed)
    (grid, places), (ct, voxels) = _cube(side), _cube(round(1.6 * side))
    centres = rng.normal(size=(spots, 3))
    centres *= 0.65 * rng.random((spots, 1)) ** (1 / 3) / np.linalg.norm(centres, axis=1)[:, None]
    widths = rng.uniform(0.04, 0.08, spots) * (160 / spots) ** (2 / 3)

    def dose(shift: np.ndarray) -> sparse.csr_array:
        full = np.exp(-np.sum((places[:, None] - centres - shift) ** 2, axis=2) / widths)
        return sparse.csr_array(np.where(full > 1e-3, full, 0.0))

    shifts = np.r_[np.eye(3), -np.eye(3)] * rng.uniform(0.15, 0.5)
    masks = {
        "Target": np.linalg.norm(voxels, axis=1) < 0.5,
        "Organ": np.linalg.norm(voxels - [0.6, 0.4, 0], axis=1) < 0.3,
        "Body": np.linalg.norm(voxels, axis=1) >= 0.5,
    }
    structures = tuple(Structure(name, np.flatnonzero(mask)) for name, mask in masks.items())
    scenarios = tuple(Scenario(f"shift {k + 1}", dose(shift)) for k, shift in enumerate(shifts))
    tails = {
        "min_coldest": {"volume": rng.uniform(3, 15), "dose": rng.uniform(50, 55)},
        "max_hottest": {"volume": rng.uniform(1, 5), "dose": rng.uniform(64, 68)},
    }
    protocol = Protocol(
        objectives=[
            {"structure": "Organ", "minimize": "overdose", "threshold": 30},
            {"structure": "Body", "minimize": "overdose", "threshold": 20},
        ],
        constraints=[{"structure": "Target", **tails}],
        uncertainty={"scenarios": "each"},
    )
    return Case(dose(np.zeros(3)), grid, ct, structures, 20.0, scenarios=scenarios), protocol


@contextmanager
def counting() -> Iterator[Counter[str]]:
    """The solves that end meanwhile, and those among them that needed help."""
    counts: Counter[str] = Counter()
    run = _Rounds.run

    def counted(self: _Rounds) -> object:
        try:
            return run(self)
        finally:
            is_handed = isinstance(self.backend, Highs)
            counts.update(solves=1, restarted=int(self.stalls > 0), highs=int(is_handed))

    with mock.patch.object(_Rounds, "run", counted):
        yield counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cases", type=int, default=10)
    parser.add_argument("--tolerance", type=float, default=0.2)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    heads = "Seed", "Largest r", "Gap", "Seconds", "Solves", "Restarted", "Handed to HiGHS"
    print_row(*heads, head=True)
    total: Counter[str] = Counter()
    for seed in range(args.cases):
        start = time.perf_counter()
        with counting() as counts:
            try:
                front = compute_front(*hard_case(seed), tolerance=args.tolerance)
                found = f"{front.r.max():.3f}", f"{front.gap:.3f}"
            except InfeasibleError:
                found = "none", ""
        print_row(seed, *found, f"{time.perf_counter() - start:.0f}", *counts.values())
        total.update(counts)
    print_row("All", "", "", "", *total.values())


if __name__ == "__main__":
    main()
