"""Time and peak memory of loading a workspace, beside SciPy's reader.

python benchmarks/loading.py WORKSPACE.mat
python benchmarks/loading.py --entries 100000000     # a synthetic dij of that size
"""

import argparse
import multiprocessing
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import scipy.io
from scipy import sparse

from matrad_invrob.matrad.workspace import load_case


def with_load_case(path: Path) -> list[sparse.csr_array]:
    case = load_case(path)
    return [case.dose, *(scenario.dose for scenario in case.scenarios)]


def with_scipy(path: Path) -> list[sparse.csr_array]:
    found = scipy.io.loadmat(path, variable_names=["ct", "cst", "pln", "dij"])
    return [m.tocsr() for m in found["dij"][0, 0]["physicalDose"].flat if sparse.issparse(m)]


def measure(reader: str, path: Path, traced: bool) -> float:
    """Seconds or, if traced, the peak of memory over the size of the dose matrices."""
    if traced:
        tracemalloc.start()
    start = time.perf_counter()
    entries = sum(matrix.nnz for matrix in globals()[reader](path))
    seconds = time.perf_counter() - start
    return tracemalloc.get_traced_memory()[1] / (12 * entries) if traced else seconds


def write_synthetic(path: Path, entries: int) -> None:
    """Beamlets of 20,000 entries each, on a grid of two million voxels."""
    rng, depth = np.random.default_rng(0), np.arange(20_000)
    beamlets = max(entries // len(depth), 1)
    rows = (rng.integers(10**6, size=(beamlets, 1)) + depth // 10 * 500 + depth % 10).ravel()
    starts = len(depth) * np.arange(beamlets + 1)
    dose = np.empty(1, object)
    data = rng.integers(1, 1024, len(rows)) / 1024
    dose[0] = sparse.csc_array((data, rows, starts), shape=(2 * 10**6, beamlets))
    grid = {"x": np.arange(200.0), "y": np.arange(100.0), "z": np.arange(100.0)}
    variables = {
        "dij": {"physicalDose": dose, "doseGrid": grid, "ctGrid": grid},
        "cst": np.array([[0, "Target", "TARGET", 1, {"Priority": 1}]], object),
        "pln": {"numOfFractions": 30},
    }
    scipy.io.savemat(path, variables, do_compression=True)


def main() -> None:
    parser = argparse.ArgumentParser(description="Loading a workspace, beside SciPy's reader.")
    parser.add_argument("workspace", nargs="?", type=Path, help="a MAT file of version 5 to 7")
    parser.add_argument("--entries", type=int, default=10**7)
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    readers = "with_load_case", "with_scipy"
    # A fresh process each time, since a second load reuses the memory of the first.
    fresh = multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1)
    with tempfile.TemporaryDirectory() as folder, fresh:
        path = options.workspace or Path(folder) / "synthetic.mat"
        if not options.workspace:
            fresh.apply(write_synthetic, (path, options.entries))
        runs = [
            [fresh.apply(measure, (reader, path, False)) for reader in readers]
            for _ in range(options.repeats)
        ]
        best = np.min(runs, axis=0)
        for reader, seconds in zip(readers, best, strict=True):
            peak = fresh.apply(measure, (reader, path, True))
            print(f"{reader:15} {seconds:6.2f} s, peak memory {peak:.2f} times the dose matrices")
    print(f"time ratio {best[0] / best[1]:.2f}")


if __name__ == "__main__":
    main()
