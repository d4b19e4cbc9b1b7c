"""A small cylinder with a target and an organ, under photon or proton beams."""

import numpy as np
from scipy import optimize, sparse

from matrad_invrob import Case, Grid, Scenario, Structure
from matrad_invrob.patient.beams import Beam
from matrad_invrob.patient.case import StoredGoal

__all__ = ["PRESCRIPTION", "StoredGoal", "phantom", "places", "reference_plan"]

PRESCRIPTION = 60.0  # Gy
_WIDTH = 7.0  # of a beamlet, in mm
_FAINT = 1e-4  # of the highest entry: matRad cuts a beamlet's dose off too


def places(grid: Grid) -> np.ndarray:
    """The x, y and z of each voxel, in matRad's order."""
    y, x, z = (a.ravel("F") for a in np.meshgrid(grid.y, grid.x, grid.z, indexing="ij"))
    return np.c_[x, y, z]


def _grid(side: int, slices: int) -> Grid:
    return Grid(
        *(np.linspace(-end, end, n) for end, n in [(17.5, side), (17.5, side), (9, slices)])
    )


def _structures(rng: np.random.Generator, grid: Grid) -> tuple[Structure, ...]:
    x, y, z = places(grid).T
    angle, distance = rng.uniform(0, 2 * np.pi), rng.uniform(11, 15)
    target = (np.hypot(x, y) < rng.uniform(8, 9.5)) & (np.abs(z) < 5)
    organ = np.hypot(x - distance * np.cos(angle), y - distance * np.sin(angle)) < 6.5
    body = np.hypot(x, y) < 19.5
    return (
        Structure("Target", np.flatnonzero(target), "TARGET", 1),
        Structure("Organ", np.flatnonzero(organ & body), "OAR", 2),
        Structure("Body", np.flatnonzero(body), "OAR", 3),
    )


def _beams(rng: np.random.Generator, modality: str) -> tuple[Beam, ...]:
    is_photons = modality == "photons"
    count = rng.integers(2, 6) if is_photons else rng.integers(1, 3)
    across = rng.integers(3, 5) if is_photons else 3
    energies = [0.0] if is_photons else np.linspace(92, 108, rng.integers(3, 6))
    lattice = np.meshgrid(np.arange(across) - (across - 1) / 2, [-0.5, 0.5], energies)
    x, z, energy = (a.ravel() for a in lattice)
    angles = rng.uniform(0, 360) + 360 / (count + 0.5) * np.arange(count)
    energy, columns = None if is_photons else energy, np.arange(len(x))
    return tuple(
        Beam(
            angle % 360, 0.0, modality, _WIDTH, k * len(x) + columns, _WIDTH * x, _WIDTH * z, energy
        )
        for k, angle in enumerate(angles)
    )


def _dose(beams: tuple[Beam, ...], points: np.ndarray, sigma: float) -> sparse.csr_array:
    """Gaussian pencils, which fall off with depth or end in a peak."""
    (x, y, z), parts = points.T[:, :, None], []
    for beam in beams:
        cos, sin = np.cos(np.radians(beam.gantry)), np.sin(np.radians(beam.gantry))
        across, depth = x * cos + y * sin, y * cos - x * sin
        lateral = np.exp(-((across - beam.x) ** 2 + (z - beam.z) ** 2) / (2 * sigma**2))
        if beam.energy is None:
            parts.append(lateral * np.exp(-0.008 * depth))
        else:
            beyond = depth - (beam.energy - 100)
            plateau = 0.3 / (1 + np.exp(beyond / 2))
            parts.append(lateral * (plateau + 0.85 * np.exp(-(beyond**2) / 40)))
    dose = 0.4 * np.hstack(parts)
    return sparse.csr_array(dose * (dose > _FAINT * dose.max()))


def phantom(rng: np.random.Generator, modality: str, has_scenarios: bool) -> Case:
    """A case of 12 to 60 beamlets and 256 dose voxels, with no goals. Its CT grid may be finer."""
    grid, beams, sigma = _grid(8, 4), _beams(rng, modality), rng.uniform(4, 5.5)
    ct = _grid(10, 5) if rng.random() < 0.25 else grid
    dose = _dose(beams, places(grid), sigma)
    shifts = rng.normal(size=(rng.integers(2, 5) * has_scenarios, 3)) * rng.uniform(0.4, 1.5)
    scenarios = tuple(
        Scenario(f"scenario {k}", _dose(beams, places(grid) + shift, sigma))
        for k, shift in enumerate(shifts, 2)
    )
    below, above = rng.uniform(0, 0.06, (2, dose.shape[0], 1))
    return Case(
        dose,
        grid,
        ct,
        _structures(rng, ct),
        fractions=float(rng.choice([1, 5, 30], p=[0.1, 0.2, 0.7])),
        rbe=1.0 if modality == "photons" else 1.1,
        modality=modality,
        scenarios=scenarios,
        matrices={
            "lowest": sparse.csr_array(dose.toarray() * (1 - below)),
            "highest": sparse.csr_array(dose.toarray() * (1 + above)),
        },
        probabilities=rng.dirichlet(np.full(len(shifts) + 1, 4.0)) if has_scenarios else None,
        beams=beams,
    )


def reference_plan(rng: np.random.Generator, target: np.ndarray, organ: np.ndarray) -> np.ndarray:
    """Smooth weights that give the target's rows about the prescription, and spare the organ's."""
    count = target.shape[1]
    uniform = PRESCRIPTION / target.sum(axis=1).mean()
    ridge = 0.02 * PRESCRIPTION / uniform
    rows = np.vstack([target, rng.uniform(0, 0.15) * organ, ridge * np.eye(count)])
    doses = np.r_[
        np.full(len(target), PRESCRIPTION), np.zeros(len(organ)), [ridge * uniform] * count
    ]
    return optimize.nnls(rows, doses)[0]
