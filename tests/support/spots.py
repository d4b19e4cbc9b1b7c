"""A workspace whose dose under any error is a formula, as in the stand-in for matRad."""

import numpy as np
from scipy import sparse

from tests.support.small_case import FRACTIONS, SHAPE, VOXELS
from tests.support.workspaces import cell, cst, grid, save

AXES = grid(*SHAPE, 5)
CENTRES = np.array([(x, y, 10.0) for x in range(0, 35, 5) for y in range(0, 35, 5)])
# Phase, shift, and the absolute and relative range error, as in matRad's scenForProb.
TABLE = np.array(
    [[1, 0, 0, 0, 0, 0], [1, 3, 0, 0, 0, 0], [1, -3, 0, 0, 0, 0], [1, 0, 0, 0, 1, 0.02]], float
)
W = 0.42 * np.exp(-np.square(CENTRES - [15, 15, 10]).sum(axis=1) / 900)


def matrix(shift=(0, 0, 0), percent=0.0, mm=0.0):
    """Gy per fraction, voxels x spots."""
    y, x, z = np.meshgrid(AXES["y"], AXES["x"], AXES["z"], indexing="ij")
    places = np.column_stack([axis.ravel("F") for axis in (x, y, z)])
    centres = CENTRES + shift - [0, percent + mm, 0]
    return np.exp(-np.square(places[:, None] - centres).sum(axis=2) / 62.5)


def true_dose(w, *error):
    return FRACTIONS * matrix(*error) @ w


def variables(scenarios=True, **beam):
    table = cst(*[(name, voxels + 1, 1, []) for name, voxels in VOXELS.items()])
    table[0, 2] = "TARGET"
    names = ["isoCenter", "totalNumOfBixels", *beam]
    stf = np.empty((1, len(CENTRES)), [(name, object) for name in names])
    for k, centre in enumerate(CENTRES):
        stf[0, k] = (centre, 1.0, *beam.values())
    rows = TABLE if scenarios else TABLE[:1]
    doses = [sparse.csc_array(matrix(row[1:4], 100 * row[5], row[4])) for row in rows]
    model = {"scenForProb": rows, "linearMask": [[1.0, k + 1, 1] for k in range(len(rows))]}
    return {
        "ct": AXES | {"cubeHU": cell(np.zeros(SHAPE))},
        "cst": table,
        "stf": stf,
        "pln": {"numOfFractions": FRACTIONS, "radiationMode": "photons", "multScen": model},
        "dij": {"ctGrid": AXES, "doseGrid": AXES, "physicalDose": cell(*doses)},
    }


def save_spots(path, **options):
    return save(path, variables(**options))


class Formula:
    """Takes the place of a session, and may be stopped as by Ctrl-C.

    ``requests`` leaves out the single spots with which the range error is checked.
    """

    def __init__(self, stop_after=None):
        self.requests, self.stop_after = [], stop_after

    def _cube(self, files, request, quantity):
        if len(self.requests) == self.stop_after:
            raise KeyboardInterrupt
        if np.count_nonzero(request["w"]) > 1:
            self.requests.append(request)
        error = request["shift"], 100 * request["relative"], request["absolute"]
        factor = request["rbe"] if quantity == "RBExDose" else 1
        return factor * matrix(*error) @ request["w"].ravel()
