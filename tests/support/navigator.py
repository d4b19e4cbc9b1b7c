"""A small phantom whose bounds the navigator's tests check with dense arithmetic."""

import warnings
from dataclasses import replace
from functools import cache

import numpy as np
from scipy import sparse

from matrad_invrob import Case, Grid, InvRobWarning, Protocol, Scenario, Structure, compute_front
from matrad_invrob.patient.beams import Beam
from matrad_invrob.patient.case import ErrorSizes

MARKUP = '<img src=x onerror="window.ran=1"><b>%{x}&amp;</b>'
GRID = Grid(4.0 * np.arange(16), 4.0 * np.arange(12), 5.0 * np.arange(3))
Y, X, Z = (a.ravel(order="F") for a in np.meshgrid(GRID.y, GRID.x, GRID.z, indexing="ij"))
TARGET = np.flatnonzero((abs(X - 22) < 8) & (abs(Y - 18) < 8))
# On the patient's left, towards the back and towards the head.
ORGAN = np.flatnonzero((abs(X - 38) < 8) & (abs(Y - 26) < 8) & (Z > 0))
RIM = np.flatnonzero((abs(X - 22) < 8) & (Y > 30))  # behind the target, and with no goal

ACROSS, UP = np.tile([-5.0, 0.0, 5.0], 3), np.repeat([-5.0, 0.0, 5.0], 3)
FIELDS = tuple(Beam(90 * k, 0, "photons", 5, 9 * k + np.arange(9), ACROSS, UP) for k in (0, 1))
# Three rays side by side, each with three energies.
SPOTS = tuple(replace(beam, modality="protons", z=0 * UP, energy=100 + UP) for beam in FIELDS)


def dose_matrix(shift=0.0):
    across = [np.exp(-((X + shift - at) ** 2) / 30 - Y / 200) for at in range(6, 42, 4)]
    along = [np.exp(-((Y - at) ** 2) / 30 - (X + shift) / 200) for at in range(2, 38, 4)]
    return np.column_stack(across + along) * (1 + Z[:, None] / 500)


def extremes(kind, w, r):
    """The voxel doses under each extreme error of a level."""
    nominal = dose_matrix() @ w
    if kind in ("scenarios", "sums"):
        return [nominal + r * (dose_matrix(shift) @ w - nominal) for shift in (-2, 0, 2)]
    error = {"narrow": 0.2, "certain": 0}.get(kind, 0.04)
    return [nominal * (1 + r * error), nominal * (1 - r * error)]


def miss(kind, w, r):
    """By how many Gy the worst voxel misses its bound at a level."""
    return max(max(50 - dose[TARGET].min(), dose.max() - 60) for dose in extremes(kind, w, r))


@cache
def front_of(kind):
    structures = (
        Structure("Target", TARGET, "TARGET", colour=(1, 0, 0)),
        Structure(MARKUP, ORGAN, priority=2, colour=(0, 0.6, 0)),
        Structure("Body", np.arange(GRID.size), priority=3),
        Structure("Rim 2", RIM),
    )
    case = Case(
        sparse.csr_array(dose_matrix()),
        GRID,
        GRID,
        structures,
        scenarios=tuple(Scenario(f"{s} mm", sparse.csr_array(dose_matrix(s))) for s in (-2, 2)),
        error_sizes=ErrorSizes(shift_mm=2),
        ct=None if kind == "bare" else (5 * X - 150).reshape(GRID.shape, order="F"),
        beams={"bare": (), "scenarios": SPOTS}.get(kind, FIELDS),
    )
    objectives = [
        {"structure": "Target", "maximize": "min" if kind == "uncertain" else "mean"},
        {"structure": MARKUP, "minimize": "mean"},
    ]
    if kind == "eight":
        objectives += [
            {"structure": name, "minimize": measure}
            for name in ("Body", MARKUP)
            for measure in ("max", "D10", "V20")
        ]
    uncertainty = {
        "scenarios": {"scenarios": "each"},
        "narrow": {"relative": 0.2},
        "setup": {"setup_mm": [2, 2, 0], "relative": 0.01},
        "certain": {},
    }.get(kind, {"relative": 0.04})
    constraints = [{"structure": "Target", "min": 50}, {"structure": "Body", "max": 60}]
    if kind == "stuck":  # no r above 0, as a voxel is held at exactly one dose
        constraints.append({"structure": "Point", "min": 55, "max": 55})
        case = Case(case.dose, GRID, GRID, (*structures, Structure("Point", TARGET[5:6])))
    more = {"clustering": {"count": 6}} if kind == "clustered" else {}
    if kind == "setup":
        constraints.append({"structure": MARKUP, "dose_volume": "D50 <= 50", "max_mean": 45})
        more = {"beamlets": {"smooth": 0.1}}
    if kind == "sheet":
        objectives, more = [], {"show": "Rim 2"}
        constraints.append({"structure": MARKUP, "max_mean": 1, "rank": 1})
    if kind == "sums":
        spare = {"minimize": "rms_overdose", "threshold": 10}
        objectives = [
            {"structure": "Target", "minimize": "rms_deviation", "threshold": 55, "penalty": 100},
            {"name": "Rest", "sum": [spare | {"structure": name} for name in (MARKUP, "Body")]},
        ]
        constraints, uncertainty = [], {"scenarios": "each"}
        more = {"overlap": "priority", "tradeoff_limit": 30}
    protocol = Protocol(
        objectives=[] if kind == "bare" else objectives,
        constraints=constraints,
        uncertainty=uncertainty,
        **more,
    )
    # On a staircase, r must gain more than the gap for its slider to have a plan to move to.
    tolerance = {"eight": 0.9, "scenarios": 0.08}.get(kind, 0.15)
    method = "sdp" if kind == "sdp" else "exact"
    with warnings.catch_warnings(action="ignore", category=InvRobWarning):  # of the largest r
        return compute_front(case, protocol, method=method, tolerance=tolerance)
