"""A plan's nominal dose on CT slices."""

import math
import textwrap
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from matrad_invrob.goals.quantities import headed
from matrad_invrob.names import printable
from matrad_invrob.planning.problem import Problem
from matrad_invrob.planning.shown import shown_voxels
from matrad_invrob.study.plans.plan import Plan
from matrad_invrob.views.anatomy import shown_structures
from matrad_invrob.views.biology import Map
from matrad_invrob.views.figures.drawing import WIDTH, axes_at, style
from matrad_invrob.views.figures.slices import HALO, PLANES, Cube, Plane, Slices
from matrad_invrob.views.landmarks import Isodose, Landmark, isodoses

_CLOSE_UP_MM = 70.0  # to each side of a voxel: a usual target with its fall-off
_RING_MM = 10.0
_CLOSE_UPS = 6  # two rows; the table beside them has all


def dose_figure(plan: Plan, at: Sequence[float] | None = None) -> Figure:
    """Nominal dose for the whole course, with contours, on axial, coronal and sagittal slices.

    They pass through ``at``, which is (x, y, z) in mm, by default in the middle of the target.
    Without a ct, the dose is shown alone.
    """
    dose = _cube(plan)
    slices = _slices(plan._problem, dose)
    with style():
        figure, bar = _three_views(plan._problem, slices, dose, at)
        figure.colorbar(slices.wash, bar, label="Nominal dose (Gy)")
    return figure


def biology_figure(plan: Plan, shown: Map) -> Figure:
    """The slices of ``dose_figure`` with the LET or the RBE."""
    problem = plan._problem
    cube = shown.of(problem, plan.w, on_ct=True).reshape(problem.case.ct_grid.shape, order="F")
    slices = _slices(problem, cube)
    ends = np.percentile(cube[cube > 0], [0, 99.9]) if cube.any() else [0.0, 1.0]
    slices.colour_by(ScalarMappable(Normalize(*ends), "plasma"), 1e-9)
    with style():
        figure, bar = _three_views(problem, slices, cube, None)
        figure.colorbar(slices.wash, bar, label=headed(shown.name, [shown.unit]), extend="max")
    return figure


def isodose_figure(plan: Plan) -> Figure:
    """The slices of ``dose_figure`` with isodose lines, in per cent of the prescription."""
    lines, meaning = isodoses(plan._problem, dose := _cube(plan))
    with style():
        figure, bar = _three_views(plan._problem, _slices(plan._problem, dose, lines), dose, None)
        figure.legends[0].set_title(meaning)
        bar.remove()
    return figure


def _three_views(
    problem: Problem, slices: Slices, dose: Cube, at: Sequence[float] | None
) -> tuple[Figure, Axes]:
    """The three slices through a place, and the axes for a colour bar."""
    if at is None:
        names = [n for n, _ in shown_structures(problem) if len(shown_voxels(problem, n, "ct"))]
        voxel = slices.middle(max(names, key=problem.regions.is_target, default=""))
    else:
        slices.check_inside(at)
        voxel = slices.nearest(at)
    lengths = [high - low for low, high in slices.extents]
    figure, panels, bar = _panels(lengths, slices.legend_inches())
    for plane, axes in panels.items():
        slices.draw(axes, plane, voxel, dose)
    slices.add_legend(figure)
    return figure, bar


def landmarks_figure(plan: Plan, landmarks: Sequence[Landmark]) -> Figure:
    """Isodose lines on the axial slice through each voxel, which a ring marks."""
    dose, alike = _cube(plan), defaultdict(list)
    slices = _slices(plan._problem, dose, isodoses(plan._problem, dose)[0])
    for landmark in landmarks:
        alike[landmark.at].append(landmark)
    places = list(alike.items())[:_CLOSE_UPS]
    rows = math.ceil(len(places) / 3)
    with style():
        figure = Figure((WIDTH, 2.7 * rows), layout="constrained")
        for number, (at, own) in enumerate(places, 1):
            axes = figure.add_subplot(rows, min(3, len(places)), number)
            slices.draw(axes, PLANES[0], slices.nearest(at), dose)
            axes.plot(*at[:2], "o", ms=11, mfc="none", mec="#ffe600", mew=1.2, path_effects=HALO)
            axes.set_xlim(_around(at[0], *slices.extents[1]))
            axes.set_ylim(_around(at[1], *slices.extents[0])[::-1])
            names = textwrap.fill(printable("; ".join(each.name for each in own)), 32, max_lines=2)
            axes.set_title(f"{names}\n{own[0].dose:.2f} Gy at z = {at[2]:.4g} mm")
    return figure


def _around(place: float, low: float, high: float) -> tuple[float, float]:
    """A close-up of a place, as far as can be within the stretch from low to high."""
    start = max(low, min(place - _CLOSE_UP_MM, high - 2 * _CLOSE_UP_MM))
    end = min(high, start + 2 * _CLOSE_UP_MM)
    return min(start, place - _RING_MM), max(end, place + _RING_MM)


def _cube(plan: Plan) -> Cube:
    """Nominal dose on the CT grid."""
    model, case = plan._problem.model, plan._problem.case
    dose = model.on_the_ct(plan.w)
    return dose.reshape(case.ct_grid.shape, order="F")


def _slices(problem: Problem, dose: Cube, lines: Sequence[Isodose] = ()) -> Slices:
    structures = {
        name: (colour, shown_voxels(problem, name, "ct"))
        for name, colour in shown_structures(problem)
    }
    return Slices(problem.case.ct_grid, problem.case.ct, structures, dose, lines)


def _panels(lengths: list[float], legend: float) -> tuple[Figure, dict[Plane, Axes], Axes]:
    """Axes for the three views, all to one scale, and for the colour bar.

    They are placed by hand, in inches: matplotlib's layouts let panels of a fixed aspect overlap.
    """
    y, x, z = lengths
    room, between = 0.65, 0.65  # for an axis's labels; for those and a title
    scale = min((WIDTH - 2 * room - 0.8) / (x + max(x, y)), 5.0 / max(y, 2 * z))
    y, x, z = (scale * length for length in lengths)
    tall, bottom = max(y, 2 * z + between), 0.55 + legend
    figure = Figure((WIDTH, bottom + tall + 0.25))
    left, middle = (WIDTH - 0.8 - x - max(x, y)) / 2, bottom + tall / 2
    boxes = [
        (left, middle - y / 2, x, y),
        (left + x + room, middle + between / 2, x, z),
        (left + x + room, middle - between / 2 - z, y, z),
        (left + x + room + max(x, y) + 0.2, bottom, 0.1, tall),
    ]
    *views, bar = (axes_at(figure, *box) for box in boxes)
    return figure, dict(zip(PLANES, views, strict=True)), bar
