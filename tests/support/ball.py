"""The phantom's dose under any setup and range error, with none of the product."""

import itertools

import numpy as np
from scipy import sparse
from scipy.interpolate import RegularGridInterpolator

from tests.support.beam_case import AXES, FRACTIONS, PLACES, SHAPE
from tests.support.workspaces import save

SAD = 1000.0


def moved(phantom, shift, dose=None, by_beam=True, places=PLACES):
    """The matrix, or a plan's dose by beam, with the isocentre shifted along x, y and z."""
    beams = phantom.beamlets[:, 0].astype(int)
    parts = []
    for number, angle in enumerate(np.radians(phantom.angles)):
        axis = np.array([-np.sin(angle), np.cos(angle), 0]) * by_beam
        across = shift - (shift @ axis) * axis
        own = phantom.dose[:, beams == number]
        own = own if dose is None else own @ dose[beams == number, None]
        cube = np.pad(own.reshape(*SHAPE, -1, order="F"), [(1, 1)] * 3 + [(0, 0)])
        axes = [np.r_[2 * a[0] - a[1], a, 2 * a[-1] - a[-2]] for a in AXES.values()]
        read = RegularGridInterpolator(axes, cube, bounds_error=False, fill_value=0)
        parts.append((1 + 2 * (shift @ axis) / SAD) * read(places - across[[1, 0, 2]]))
    return np.hstack(parts) if dose is None else np.hstack(parts).sum(axis=1)


def drawn(count, seed=0):
    """Errors in the unit ball, with a range error from -1 to 1. Every second has the full size."""
    rng = np.random.default_rng(seed)
    shifts = rng.normal(size=(count, 3))
    shifts /= np.linalg.norm(shifts, axis=1, keepdims=True)
    sizes = np.where(np.arange(count)[:, None] % 2, rng.uniform(size=(count, 2)), 1.0)
    return np.c_[sizes[:, :1] * shifts, sizes[:, 1] * rng.choice([-1, 1], count)]


def particles(phantom, error):
    """The true matrix under x, y and z in mm and a range error in per cent of 100 mm."""
    beam, at_x, at_z, energy = phantom.beamlets.T
    y, x, z = (PLACES - np.asarray(error)[[1, 0, 2]]).T[:, :, None]
    angle = np.radians(phantom.angles)[beam.astype(int)]
    across, depth = x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)
    beyond = depth + error[3] - (energy - 100)
    curve = 0.8 * np.exp(-(beyond**2) / 60) + 0.3 / (1 + np.exp(beyond / 3))
    return FRACTIONS * 0.35 * np.exp(-((across - at_x) ** 2 + (z - at_z) ** 2) / 60) * curve


def nine(mm, percent):
    """The errors of matRad's wcScen, without the nominal one."""
    return np.kron(np.diag([mm, mm, mm, percent]), [[1], [-1]])


def twenty_five(mm, percent):
    """Those, and each diagonal with each sign of the range error."""
    sizes = [mm / np.sqrt(3)] * 3 + [percent]
    return np.r_[nine(mm, percent), sizes * np.array(list(itertools.product((1, -1), repeat=4)))]


def with_scenarios(path, phantom, errors, matrix=particles, range_mm=0.0):
    """Save a workspace with these scenarios. ``range_mm`` comes with each per cent of range."""
    errors, variables = np.r_[np.zeros((1, 4)), errors], phantom.variables()
    doses = np.empty((1, len(errors)), object)
    doses[0] = [sparse.csc_array(matrix(phantom, error) / FRACTIONS) for error in errors]
    ones = np.ones(len(errors))
    variables["dij"]["physicalDose"] = doses
    variables["pln"]["multScen"] = {
        "linearMask": np.c_[ones, np.arange(len(errors)) + 1, ones],
        "scenForProb": np.c_[ones, errors[:, :3], range_mm * errors[:, 3], errors[:, 3] / 100],
    }
    return save(path, variables, compress=False)
