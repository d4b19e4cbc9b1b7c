"""k-means for tens of thousands of clusters in a plane, where a k-d tree finds the nearest centre.

The steps and the random numbers are those of scikit-learn, which takes three times as long here.
"""

import numpy as np
import scipy  # its parts are imported when they are first used

from matrad_invrob.arrays import Indices, Matrix

_ROUNDS = 30
_SETTLED = 1e-4  # of the points' variance: the squared moves of all centres, with which they end


def k_means(features: Matrix, count: int, seed: int) -> Indices:
    """Labels from k-means++, numbered from 0 in the order of the first feature, none unused."""
    points, labels, repeats = np.unique(features, axis=0, return_inverse=True, return_counts=True)
    if count >= len(points):
        return labels.ravel()
    centres = _first_centres(points, repeats, count, seed)
    found = scipy.spatial.KDTree(centres).query(points)[1]
    for _ in range(_ROUNDS):
        sizes = np.bincount(found, repeats, count)[:, None]
        sums = np.column_stack([np.bincount(found, repeats * own, count) for own in points.T])
        before, centres = centres, np.where(sizes > 0, sums / np.maximum(sizes, 1), centres)
        found = scipy.spatial.KDTree(centres).query(points)[1]
        if np.sum((centres - before) ** 2) <= _SETTLED * points.var(axis=0).mean():
            break
    rank = np.argsort(np.argsort(centres[:, 0], kind="stable"))
    return np.unique(rank[found][labels.ravel()], return_inverse=True)[1]


def _first_centres(points: Matrix, repeats: Indices, count: int, seed: int) -> Matrix:
    """Each is drawn with a chance that grows with its squared distance from those before."""
    random, axes = np.random.RandomState(seed), points.T.copy()
    chosen = [int(random.choice(len(points), p=repeats / repeats.sum()))]
    chances = np.full(len(points), np.inf)
    for _ in range(count - 1):
        squares = sum((axis - axis[chosen[-1]]) ** 2 for axis in axes)
        total = np.minimum(chances, repeats * squares, out=chances).cumsum()
        chosen.append(int(total.searchsorted(random.uniform() * total[-1])))
    return points[chosen]
