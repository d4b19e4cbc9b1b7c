"""A plan under recomputed errors: its goals, its DVHs and each voxel's extremes."""

import math
import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from matrad_invrob.names import printable
from matrad_invrob.study.evaluation.figures import GoalFigures
from matrad_invrob.study.evaluation.result import Evaluation
from matrad_invrob.views.anatomy import Colour, distinct_colours
from matrad_invrob.views.figures.drawing import WIDTH, Legend, add_legend, axes_at, style
from matrad_invrob.views.figures.dvh import band_figure
from matrad_invrob.views.figures.slices import PLANES, Slices

_LOOKS: dict[str, dict[str, Any]] = {
    "Met": {"marker": "o", "color": "#0072b2", "ls": "none", "ms": 3.5},
    "Missed": {"marker": "x", "color": "#d55e00", "ls": "none", "ms": 5},
    "An objective, with no limit": {"marker": "s", "color": "0.35", "ls": "none", "ms": 3},
}
_LIMIT: dict[str, Any] = {"color": "black", "lw": 0.8, "ls": (0, (5, 1.5))}
_COLUMNS = 3
_PANEL_INCHES = 1.8  # three fit beside their labels and the colour bar
_IN_VIEW = 0.4  # of the highest dose: the slices close in on the target and its fall-off


def scenarios_figure(found: Evaluation) -> Figure:
    """Each goal's figure in each scenario, against its limit."""
    rows, columns = math.ceil(len(found.goals) / _COLUMNS), min(_COLUMNS, len(found.goals))
    with style():
        figure = Figure((WIDTH, 1.8 * rows + 0.4), layout="constrained")
        for number, goal in enumerate(found.goals, 1):
            _draw_goal(figure.add_subplot(rows, columns, number), goal)
        used = {line.get_label() for axes in figure.axes for line in axes.lines}
        looks = (_LOOKS | {"Limit": _LIMIT}).items()
        entries: Legend = [(Line2D([], [], **look), name) for name, look in looks if name in used]
        add_legend(figure, entries, loc="outside lower center", ncols=len(entries))
    return figure


def _draw_goal(axes: Axes, goal: GoalFigures) -> None:
    met = goal.met
    groups = [None, None, np.ones(len(goal.figures), bool)] if met is None else [met, ~met, None]
    for (name, look), own in zip(_LOOKS.items(), groups, strict=True):
        if own is not None and own.any():
            axes.plot(np.flatnonzero(own), goal.figures[own], label=name, **look)
    if goal.limit is not None:
        axes.axhline(goal.limit, label="Limit", **_LIMIT)
    axes.set_title(textwrap.fill(printable(goal.label), 32, max_lines=2))
    axes.set(xlabel="Scenario", ylabel=goal.unit)
    axes.xaxis.set_major_locator(MaxNLocator(8, integer=True, min_n_ticks=1))
    axes.margins(y=0.1)
    axes.grid(True, axis="y")


def bands_figure(found: Evaluation) -> Figure:
    """The nominal DVHs in the band of all scenarios."""
    name = "Band of all scenarios" * (found.wanted > 1)
    return band_figure(found.dvh_dose, found.dvh, _colours(found), name)


def voxelwise_figure(found: Evaluation) -> Figure:
    """Each voxel's least, nominal and most dose, on two slices through the smallest target.

    Where no error was tried, it has the nominal dose alone, through its highest voxel.
    """
    colours = _colours(found)
    shown = [s for s in found.structures if s.name in colours and len(s.voxels)]
    structures = {own.name: (colours[own.name], own.voxels) for own in shown}
    slices = Slices(found.grid, found.ct, structures, found.dose_max)
    slices.close_in(found.dose_max > _IN_VIEW * found.dose_max.max())
    middle = min(shown, key=lambda own: (own.kind != "TARGET", len(own.voxels)), default=None)
    voxel = slices.middle(middle.name if middle else "")
    cubes = {"Least": found.dose_min, "Nominal": found.dose, "Most": found.dose_max}
    if found.wanted == 1:
        y, x, z = map(int, np.unravel_index(found.dose.argmax(), found.dose.shape))
        cubes, voxel = {"Nominal": found.dose}, (y, x, z)
    with style():
        figure, panels, bar = _panels(slices, len(cubes))
        for plane, row in zip(PLANES, panels, strict=False):
            for (name, cube), axes in zip(cubes.items(), row, strict=True):
                slices.draw(axes, plane, voxel, cube)
                axes.set_title(f"{name}\n{axes.get_title()}")
            for axes in row[1:]:
                axes.set(ylabel="", yticklabels=[])
        figure.colorbar(slices.wash, bar, label="Dose (Gy)")
        if structures:
            slices.add_legend(figure)
    return figure


def _panels(slices: Slices, count: int) -> tuple[Figure, list[list[Axes]], Axes]:
    """So many axial views over as many coronal ones, and the colour bar, placed in inches."""
    y, x, z = (high - low for low, high in slices.extents)
    wide = 3 * _PANEL_INCHES / count
    scale = min(wide / x, 5.0 / (y + z))
    bottom, between = 0.55 + slices.legend_inches(), 0.85  # room for labels; and for titles too
    tall = scale * (y + z) + between
    figure = Figure((WIDTH, bottom + tall + 0.4))
    rows = [(bottom + scale * z + between, scale * y), (bottom, scale * z)]
    lefts = 0.65 + (wide + 0.15) * np.arange(count + 1)
    panels = [[axes_at(figure, at, low, wide, up) for at in lefts[:-1]] for low, up in rows]
    return figure, panels, axes_at(figure, lefts[-1], bottom, 0.1, tall)


def _colours(found: Evaluation) -> dict[str, Colour]:
    return dict(distinct_colours(list(found.dvh), found.structures))
