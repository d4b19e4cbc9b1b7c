"""A plan's nominal dose on three CT slices."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator

from matrad_invrob.arrays import Matrix, Vector
from matrad_invrob.errors import InputError
from matrad_invrob.planning.problem import Problem
from matrad_invrob.study.plan import Plan
from matrad_invrob.views.anatomy import shown_structures, shown_voxels
from matrad_invrob.views.figures.drawing import DASHES, WIDTH, add_legend, style


class _Plane(NamedTuple):
    """A view as radiologists have it. Axes are those of a cube: 0 is y, 1 is x and 2 is z."""

    name: str
    across: int
    up: int
    through: int
    sides: str  # of the patient, at the left, right, top and bottom edge


# matRad's x runs to the patient's left, y to the back and z to the head.
_PLANES = (
    _Plane("Axial", 1, 0, 2, "RLAP"),
    _Plane("Coronal", 1, 2, 0, "RLSI"),
    _Plane("Sagittal", 0, 2, 1, "APSI"),
)
_WINDOW_HU = (-400, 500)
_AIR_HU = -500
_MARGIN_MM = 15.0
_HALO: Any = [withStroke(linewidth=1.8, foreground="black")]


def dose_figure(plan: Plan, at: Sequence[float] | None = None) -> Figure:
    """Nominal dose for the whole course, with contours, on axial, coronal and sagittal slices.

    They pass through ``at``, which is (x, y, z) in mm, by default in the middle of the target.
    Without a ct, the dose is shown alone.
    """
    problem = plan._problem
    grid, ct = problem.case.ct_grid, problem.case.ct
    centres = grid.y, grid.x, grid.z
    dose = problem.model.resampler.apply(problem.case.dose @ (problem.model.scale * plan.w))
    dose = dose.reshape(grid.shape, order="F")
    voxel = _middle(problem) if at is None else _nearest(centres, at)
    edges = [_edges(axis) for axis in centres]
    extents = _extents(edges, (dose > 0) if ct is None else (dose > 0) | (ct > _AIR_HU))
    steps = MaxNLocator(12, steps=[1, 2, 5, 10]).tick_values(0, dose.max() or 1.0)[1:]
    wash: Any = ScalarMappable(BoundaryNorm(steps, 256), "viridis")

    def cut(cube: Any, plane: _Plane) -> Matrix:
        image = cube[(slice(None),) * plane.through + (voxel[plane.through],)]
        return image if plane.up < plane.across else image.T

    with style():
        structures = shown_structures(problem)
        names = [textwrap.fill(name, 22, max_lines=2) for name, _ in structures]
        rows = math.ceil(len(names) / 4) + min(2, "".join(names).count("\n"))
        figure, panels, bar = _panels([high - low for low, high in extents], rows)
        for plane, axes in panels.items():
            mesh = edges[plane.across], edges[plane.up]
            if ct is not None:
                low, high = _WINDOW_HU
                axes.pcolormesh(
                    *mesh, cut(ct, plane), cmap="gray", vmin=low, vmax=high, rasterized=True
                )
            shown = np.ma.masked_less(cut(dose, plane), steps[0])
            alpha = 1.0 if ct is None else 0.65
            axes.pcolormesh(
                *mesh, shown, cmap=wash.cmap, norm=wash.norm, alpha=alpha, rasterized=True
            )
            _frame(axes, plane, extents, centres[plane.through][voxel[plane.through]])
        entries: list[tuple[Artist, str]] = []
        for number, (name, colour) in enumerate(structures):
            member = np.zeros(grid.size, bool)
            member[shown_voxels(problem, name, "ct")] = True
            look = {"color": colour, "ls": DASHES[number % len(DASHES)], "path_effects": _HALO}
            for plane, axes in panels.items():
                mask = cut(member.reshape(grid.shape, order="F"), plane)
                _outline(axes, edges[plane.across], edges[plane.up], mask, look)
            entries.append((Line2D([], [], lw=1.2, **look), names[number]))
        figure.colorbar(wash, bar, label="Nominal dose (Gy)")
        add_legend(figure, entries, loc="lower center", ncols=4, handlelength=3.5)
    return figure


def _middle(problem: Problem) -> tuple[int, ...]:
    """The voxel nearest to the centre of the first target, or else of the first structure shown."""
    names = [name for name, _ in shown_structures(problem)]
    targets = [s.name for s in problem.case.structures if s.kind == "TARGET"]
    ranked = sorted(names, key=lambda name: name not in targets)
    voxels = next(filter(len, (shown_voxels(problem, name, "ct") for name in ranked)), [0])
    places = np.array(np.unravel_index(voxels, problem.case.ct_grid.shape, order="F")).T
    return tuple(places[np.square(places - places.mean(axis=0)).sum(axis=1).argmin()])


def _nearest(centres: Sequence[Vector], at: Sequence[float]) -> tuple[int, ...]:
    if np.shape(at) != (3,):
        raise InputError(f"the slices' position must be (x, y, z) in mm, got {at}.")
    voxel = []
    for letter, axis, place in zip("yxz", centres, (at[1], at[0], at[2]), strict=True):
        low, *_, high = _edges(axis)
        if not low <= place <= high:
            raise InputError(f"{letter} = {place:g} mm is outside the CT ({low:g} to {high:g} mm).")
        voxel.append(int(np.abs(axis - place).argmin()))
    return tuple(voxel)


def _edges(centres: Vector) -> Vector:
    halves = np.diff(centres) / 2 if len(centres) > 1 else np.array([0.5])
    return np.r_[centres[0] - halves[0], centres + np.r_[halves, halves[-1]][: len(centres)]]


def _extents(edges: list[Vector], wanted: Any) -> list[tuple[float, float]]:
    """Along each axis, from where to where there is something to see, in mm."""
    extents = []
    for number, axis in enumerate(edges):
        used = np.flatnonzero(wanted.any(axis=tuple({0, 1, 2} - {number})))
        low, high = (axis[used[0]], axis[used[-1] + 1]) if len(used) else axis[[0, -1]]
        extents.append((max(axis[0], low - _MARGIN_MM), min(axis[-1], high + _MARGIN_MM)))
    return extents


def _panels(lengths: list[float], legend_rows: int) -> tuple[Figure, dict[_Plane, Axes], Axes]:
    """Axes for the three views, all to one scale, and for the colour bar.

    They are placed by hand, in inches: matplotlib's layouts let panels of a fixed aspect overlap.
    """
    y, x, z = lengths
    room, between = 0.65, 0.65  # for an axis's labels; for those and a title
    scale = min((WIDTH - 2 * room - 0.8) / (x + max(x, y)), 5.0 / max(y, 2 * z))
    y, x, z = (scale * length for length in lengths)
    tall, bottom = max(y, 2 * z + between), 0.55 + 0.18 * legend_rows
    figure = Figure((WIDTH, bottom + tall + 0.25))
    left, middle = (WIDTH - 0.8 - x - max(x, y)) / 2, bottom + tall / 2
    boxes = [
        (left, middle - y / 2, x, y),
        (left + x + room, middle + between / 2, x, z),
        (left + x + room, middle - between / 2 - z, y, z),
        (left + x + room + max(x, y) + 0.2, bottom, 0.1, tall),
    ]
    inches = np.tile(figure.get_size_inches(), 2)
    *views, bar = (figure.add_axes(tuple(box / inches)) for box in boxes)
    return figure, dict(zip(_PLANES, views, strict=True)), bar


def _frame(axes: Axes, plane: _Plane, extents: list[tuple[float, float]], depth: float) -> None:
    axes.set(aspect="equal", facecolor="black", xlim=extents[plane.across], ylim=extents[plane.up])
    axes.set(xlabel=f"{'yxz'[plane.across]} (mm)", ylabel=f"{'yxz'[plane.up]} (mm)")
    axes.set_title(f"{plane.name}, {'yxz'[plane.through]} = {depth:.4g} mm")
    axes.yaxis.set_inverted(plane.up == 0)
    places = [(0, 0.5, 6, 0), (1, 0.5, -6, 0), (0.5, 1, 0, -6), (0.5, 0, 0, 5)]
    for letter, (x, y, right, up) in zip(plane.sides, places, strict=True):
        centred: Any = {"ha": "center", "va": "center", "color": "white", "path_effects": _HALO}
        axes.annotate(letter, (x, y), (right, up), "axes fraction", "offset points", **centred)


def _outline(axes: Axes, across: Vector, up: Vector, mask: Matrix, look: dict[str, Any]) -> None:
    if mask.any():
        # A rim of empty voxels closes the outline of a structure that touches the edge.
        rimmed = (np.pad(edges, 1, "reflect", reflect_type="odd") for edges in (across, up))
        x, y = ((edges[1:] + edges[:-1]) / 2 for edges in rimmed)
        axes.contour(x, y, np.pad(mask, 1).astype(float), [0.5], linewidths=1.2).set(
            edgecolor=look["color"], linestyle=look["ls"], path_effects=look["path_effects"]
        )
