"""A case whose front takes a moment, and a check of fronts that uses none of the product."""

import numpy as np
import scipy.io
from scipy import sparse

from tests.support.workspaces import cell, cst, grid, save

SHAPE = (9, 12, 3)  # y, x, z; each of another length, so that swapped axes show
FRACTIONS, RELATIVE = 20.0, 0.03
LEAST, MOST = 45.0, 60.0
_Y, _X, _Z = np.unravel_index(np.arange(np.prod(SHAPE)), SHAPE, order="F")
VOXELS = {
    # At the patient's right, to the front and towards the head.
    "PTV": np.flatnonzero((_X >= 2) & (_X <= 4) & (_Y >= 2) & (_Y <= 4) & (_Z == 2)),
    "Near": np.flatnonzero((_X >= 5) & (_X <= 6) & (_Y >= 2) & (_Y <= 4)),
    "Back": np.flatnonzero((_X >= 2) & (_X <= 4) & (_Y >= 5) & (_Y <= 6)),
    "Body": np.arange(np.prod(SHAPE)),
}
BOUNDS = f"""
[[constraint]]
structure = "PTV"
min = {LEAST}
[[constraint]]
structure = "Body"
max = {MOST}
"""


def objective(structure, **goal):
    lines = [f"{key} = {value!r}" for key, value in {"structure": structure, **goal}.items()]
    return "\n".join(["[[objective]]", *lines, ""])


OBJECTIVES = [
    objective("PTV", maximize="mean"),
    objective("Near", minimize="mean"),
    objective("Back", minimize="mean"),
    objective("Body", minimize="mean"),
    objective("Near", minimize="max"),
    objective("Back", minimize="max"),
    objective("PTV", maximize="min"),
    objective("PTV", minimize="max"),
]


def protocol_text(objectives=2, uncertainty=f"relative = {RELATIVE}"):
    return f"[uncertainty]\n{uncertainty}\n" + "".join(OBJECTIVES[:objectives]) + BOUNDS


def dose_matrix(seed=0, shift=0.0):
    """Gy per fraction of 25 blurred spots in and around the target."""
    rng = np.random.default_rng(seed)
    x, y = np.mgrid[1:6, 1:6].reshape(2, -1) + rng.normal(0, 0.15, (2, 25))
    squares = (_X[:, None] - x - shift) ** 2 + (_Y[:, None] - y) ** 2 + (_Z[:, None] - 2) ** 2
    dose = np.exp(-squares / 2.5)
    return np.where(dose > 1e-3, dose, 0.0)


def save_case(path, seed=0, ct=True, names=None, shifts=()):
    rows = [((names or {}).get(name, name), voxels + 1, 1, []) for name, voxels in VOXELS.items()]
    table = cst(*rows)
    table[0, 2] = "TARGET"
    doses = [sparse.csc_array(dose_matrix(seed, shift)) for shift in (0.0, *shifts)]
    grids = dict.fromkeys(("ctGrid", "doseGrid"), grid(*SHAPE, 5))
    variables = {
        "cst": table,
        "pln": {"numOfFractions": FRACTIONS, "radiationMode": "photons"},
        "dij": {**grids, "physicalDose": cell(*doses)},
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    return save(path, variables | ({"ct": {"cubeHU": cell(np.zeros(SHAPE))}} if ct else {}))


def checked_front(path, seed=0):
    """The variables of a front file whose plans all keep the bounds at their levels."""
    front = scipy.io.loadmat(path)
    w, r = front["w"], front["r"].ravel()
    dose = FRACTIONS * dose_matrix(seed) @ w
    assert w.min() >= 0 and r.min() >= 0 and r.max() <= 1
    assert (dose[VOXELS["PTV"]] * (1 - RELATIVE * r)).min() >= LEAST - 1e-6
    assert (dose * (1 + RELATIVE * r)).max() <= MOST + 1e-6
    means = [dose[voxels].mean(axis=0) for voxels in VOXELS.values()]
    np.testing.assert_allclose(front["objectives"], means[: len(front["objectives"])], atol=1e-8)
    return front
