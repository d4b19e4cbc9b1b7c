"""A workspace with beams, and the doses of its plans under errors, with none of the product."""

import re

import numpy as np
from scipy import sparse
from scipy.interpolate import RegularGridInterpolator

from tests.support.workspaces import cell, cst, save

AXES = {"y": 5.0 * np.arange(-6, 7), "x": 4.0 * np.arange(-7, 8), "z": 6.0 * np.arange(-2, 3)}
SHAPE, VOXEL_CC = tuple(map(len, AXES.values())), 0.12
PLACES = np.column_stack([a.ravel("F") for a in np.meshgrid(*AXES.values(), indexing="ij")])
_Y, _X, _Z = PLACES.T
_ORGAN = (np.hypot(_X - 16, _Y) < 9) & (np.abs(_Z) < 7)
VOXELS = {
    "PTV": np.flatnonzero((np.hypot(_X, _Y) < 12.5) & (np.abs(_Z) < 7) & ~_ORGAN),
    "Organ": np.flatnonzero(_ORGAN),
    "Body": np.flatnonzero(np.hypot(_X, _Y) < 29),
}
FRACTIONS, WIDTH, GAP = 25.0, 8.0, (0.0, 8.0)  # the first photon beam has no bixel at that x and z
SCENARIOS = [(0, 1.5, 0), (0, -1.5, 0), (1, 0, 1)]  # along y, x and z
UNCERTAINTIES = {
    "relative": {"relative": 0.03},
    "scenarios": {"scenarios": "each"},
    "hull": {"scenarios": "hull"},
    "shift": {"shift_mm": [1.5, 1, 0]},
    "both": {"scenarios": "each", "relative": 0.01},
}
GOALS = (
    "PTV D90 >= 50",
    "PTV V57 <= 20",
    "Organ V35cc <= 1.5",
    "Body max <= 62",
)
MEANS = [{"structure": name, "minimize": "mean"} for name in ("Organ", "Body")]


class Phantom:
    """Five photon beams, or two of protons with four energies on each ray."""

    def __init__(self, seed=0, modality="photons"):
        rng, self.modality = np.random.default_rng(seed), modality
        count = 5 if modality == "photons" else 2
        self.angles = 360 / 5 * np.arange(count) + rng.uniform(0, 30, count)
        rays = [(x, z) for x in WIDTH * np.arange(-2, 3) for z in WIDTH * np.arange(-1, 2)]
        self.rays = [
            [rays[k] for k in rng.permutation(len(rays)) if beam or rays[k] != GAP]
            for beam in range(count)
        ]
        self.energies = [0.0] if modality == "photons" else [88.0, 96.0, 104.0, 112.0]
        # The beam, x, z and energy of each column.
        self.beamlets = np.array(
            [(b, *ray, e) for b in range(count) for ray in self.rays[b] for e in self.energies]
        )
        self.dose = self.matrix()

    def matrix(self, shift=(0, 0, 0)):
        """Gy for the whole course, voxels x beamlets."""
        beam, at_x, at_z, energy = self.beamlets.T
        y, x, z = (PLACES + shift).T[:, :, None]
        angle = np.radians(self.angles)[beam.astype(int)]
        across, depth = x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)
        dose = 0.35 * np.exp(-((across - at_x) ** 2 + (z - at_z) ** 2) / 45 - 0.008 * depth)
        if self.modality != "photons":
            beyond = depth - (energy - 100)
            dose *= np.maximum(np.exp(-(beyond**2) / 45), 0.3 * (beyond < 0))
        return FRACTIONS * dose * (dose > 1e-4)

    def variables(self, goals=None, **dij):
        """Those of its workspace. ``goals`` are the entries of cst, by structure."""
        rows = [
            (name, voxels + 1, number, cell(*(goals or {}).get(name, ())))
            for number, (name, voxels) in enumerate(VOXELS.items(), 1)
        ]
        table = cst(*rows)
        table[0, 2] = "TARGET"
        names = ["gantryAngle", "couchAngle", "radiationMode", "bixelWidth", "ray"]
        stf = np.empty((1, len(self.rays)), [(name, object) for name in names])
        for k, own in enumerate(self.rays):
            ray = np.empty((1, len(own)), [("rayPos_bev", object), ("energy", object)])
            ray[0] = [(np.array([x, 0, z]), np.array(self.energies)) for x, z in own]
            stf[0, k] = (self.angles[k], 0.0, self.modality, WIDTH, ray)
        doses = [sparse.csc_array(self.matrix(s) / FRACTIONS) for s in [(0, 0, 0), *SCENARIOS]]
        return {
            "cst": table,
            "stf": stf,
            "pln": {"numOfFractions": FRACTIONS, "radiationMode": self.modality},
            "dij": {"ctGrid": AXES, "doseGrid": AXES, "physicalDose": cell(*doses), **dij},
        }

    def save(self, path, goals=None, **dij):
        return save(path, self.variables(goals, **dij), compress=False)

    def doses(self, w, r, errors):
        """Each extreme dose at a level, errors x voxels, for a protocol's table of uncertainty."""
        nominal = self.dose @ w
        ends, matrices = [nominal], [self.dose, *map(self.matrix, SCENARIOS)]
        if errors.get("scenarios") == "each":
            ends = [matrix @ w for matrix in matrices]
        elif errors.get("scenarios") == "hull":
            ends = [np.min(matrices, axis=0) @ w, np.max(matrices, axis=0) @ w]
        elif "shift_mm" in errors:
            cube = nominal.reshape(SHAPE, order="F")
            read = RegularGridInterpolator([*AXES.values()], cube, bounds_error=False, fill_value=0)
            steps = np.diag(errors["shift_mm"])[:, [1, 0, 2]]
            ends += [read(PLACES + sign * step) for step in steps for sign in (1, -1)]
        factors = 1 + errors.get("relative", 0) * np.array([-1, 1])
        return np.array([nominal + r * (f * end - nominal) for end in ends for f in factors])

    def missed(self, w, r, errors, goals):
        """Those goals, such as "PTV D95 >= 50", that are missed anywhere up to that level."""
        doses = np.vstack([self.doses(w, share * r, errors) for share in (0, 0.37, 0.8, 1)])
        return [goal for goal in goals if not all(is_met(goal, dose) for dose in doses)]


def figure(name, doses):
    """Such as "D95", "D2cc", "V20", "V20cc" for a volume in cc, "max" or "mean"."""
    falling = np.sort(doses)[::-1]
    if name in ("min", "max", "mean"):
        return getattr(np, name)(doses)
    letter, at, cc = re.fullmatch(r"([DV])([\d.]+)(cc)?", name).groups()
    if letter == "V":
        return np.sum(doses >= float(at)) * (VOXEL_CC if cc else 100 / len(doses))
    share = float(at) / (VOXEL_CC * len(doses) if cc else 100)
    return np.interp(share, np.linspace(0, 1, len(doses)), falling)


def is_met(goal, dose):
    structure, name, relation, limit = goal.split()
    value = figure(name, dose[VOXELS[structure]])
    return (value - float(limit)) * (1 if relation == "<=" else -1) <= 1e-6


def constraints(goals):
    """The same goals, as a protocol's tables."""
    tables = []
    for structure, name, relation, limit in map(str.split, goals):
        if name[0] == "V":
            name, limit = name.removesuffix("cc"), limit + ("cc" if name.endswith("cc") else "%")
        tables.append({"structure": structure, "dose_volume": f"{name} {relation} {limit}"})
    return tables
