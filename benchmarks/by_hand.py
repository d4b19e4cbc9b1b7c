"""Two small methods that are written here, beside the libraries that they stand in for.

python benchmarks/by_hand.py WORKSPACE
"""

import argparse
import timeit
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from measuring import print_row
from sklearn.cluster import KMeans, kmeans_plusplus

from matrad_invrob import load_case
from matrad_invrob.planning.clustering import row_moments
from matrad_invrob.planning.k_means import k_means
from matrad_invrob.program.operators import Stored
from matrad_invrob.solvers.external.highs import highs_answer, highs_model
from matrad_invrob.solvers.working_set.mixing import least_mix


def beside(name: str, ours: Callable[[], object], theirs: Callable[[], object], runs: int) -> None:
    own, other = (min(timeit.repeat(call, number=1, repeat=runs)) for call in (ours, theirs))
    print_row(name, f"{own:.2g}", f"{other:.2g}", f"{own / other:.2f}")


def clusters(workspace: str, count: int = 8000) -> None:
    dose = load_case(workspace).dose
    moments = row_moments(Stored(dose), np.flatnonzero(np.diff(dose.indptr)))
    count = min(count, len(moments) // 10)

    def theirs() -> None:
        centres = kmeans_plusplus(moments, count, random_state=0, n_local_trials=1)[0]
        KMeans(count, init=centres, n_init=1, max_iter=30).fit(moments)

    beside(f"{count} clusters: scikit-learn", lambda: k_means(moments, count, 0), theirs, 1)


def mixes(points: int = 10, count: int = 2000) -> None:
    random = np.random.default_rng(0)
    values, rows = random.random(points), random.normal(-1.5, 1.0, (count, points))
    matrix = sp.csr_array(np.vstack([rows, np.ones(points), -np.ones(points)]))
    model = values, matrix, np.r_[np.zeros(count), 1, -1], np.zeros(points), np.ones(points)
    beside(
        f"A mix of {points} answers: HiGHS",
        lambda: least_mix(values, rows, 1e-7, np.inf),
        lambda: highs_answer(highs_model(*model)),
        5,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workspace")
    print_row("Work and library", "Ours (s)", "Theirs (s)", "Ratio", head=True)
    clusters(parser.parse_args().workspace)
    mixes()
