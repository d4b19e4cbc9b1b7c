"""What each beam delivers, in its eye view: fluence or spots."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import EllipseCollection, PolyCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from matrad_invrob.arrays import Vector
from matrad_invrob.study.plans.plan import Plan
from matrad_invrob.views.beam_maps import BeamMap, beam_maps, field_of
from matrad_invrob.views.figures.drawing import WIDTH, style

_COLUMNS = 5
_CORNERS = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) / 2
_LAYERS_INCHES = 1.1


def beams_figure(plan: Plan) -> Figure:
    """Each beam's weights on one scale. Particles also get their weight by energy."""
    maps = beam_maps(plan._problem.case)
    left, right, bottom, top = field_of(maps)
    rows = math.ceil(len(maps) / _COLUMNS)
    columns, has_spots = math.ceil(len(maps) / rows), any(own.has_spots for own in maps)
    side = min(2.6, (WIDTH - 1.2) / columns)
    heights = [side * min(1.5, (top - bottom) / (right - left)) + 0.3]
    heights += [_LAYERS_INCHES] * has_spots
    most = max(own.rays(plan.w).max(initial=0.0) for own in maps) or 1.0
    shades = ScalarMappable(Normalize(0, most), "magma")
    with style():
        size = side * columns + 1.2, rows * sum(heights) + 0.4
        figure = Figure(size, layout="constrained")
        cells = figure.add_gridspec(rows * len(heights), columns, height_ratios=heights * rows)
        panels = []
        for number, own in enumerate(maps):
            row, column = len(heights) * (number // columns), number % columns
            panels.append(axes := figure.add_subplot(cells[row, column]))
            _draw_rays(axes, own, own.rays(plan.w), shades)
            axes.set(aspect="equal", xlim=(left, right), ylim=(bottom, top), xlabel="x (mm)")
            axes.set_title(f"Beam {own.title}\n{own.spots_in_words(plan.w)}".strip())
            axes.set_ylabel("" if column else "z (mm)")
            axes.tick_params(labelleft=not column)
            if own.has_spots:
                layers = figure.add_subplot(cells[row + 1, column], xlabel="Energy (MeV/u)")
                layers.vlines(own.energies, 0, own.layers(plan.w), color="#0b5fa5")
                layers.set(ylim=0, ylabel="" if column else "Weight")
        words = "A ray's spots (10⁶ particles per fraction)" if has_spots else "Weight per fraction"
        figure.colorbar(shades, ax=panels, label=words, aspect=12 * rows * heights[0])
    return figure


def _draw_rays(axes: Axes, own: BeamMap, weights: Vector, shades: ScalarMappable) -> None:
    places, width = np.c_[own.x, own.z], own.beam.width
    look: dict[str, Any] = {"array": weights, "cmap": shades.cmap, "norm": shades.norm}
    if own.has_spots:
        axes.plot(own.x, own.z, ".", color="0.75", ms=1, zorder=0)
        sizes = np.where(weights > 0, 0.9 * width, 0.0)
        place: Any = {"units": "xy", "offsets": places, "offset_transform": axes.transData}
        axes.add_collection(EllipseCollection(sizes, sizes, 0, **place, **look))
    else:
        squares: Any = places[:, None] + width * _CORNERS
        axes.add_collection(PolyCollection(squares, edgecolors="face", linewidths=0.2, **look))
