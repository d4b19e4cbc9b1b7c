"""The segments of a deliverable plan, or the spots that are left in each energy layer."""

import math
from typing import Any

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from matrad_invrob.arrays import Matrix
from matrad_invrob.study.plans.plan import Deliverable
from matrad_invrob.views.beam_maps import field_of
from matrad_invrob.views.delivery import squares, tiles
from matrad_invrob.views.figures.drawing import WIDTH, style

_COLUMNS = 10
_TITLE, _CAPTION, _GAP = 0.3, 0.28, 0.08  # in widths of a tile
_CORNERS = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])


def tiles_figure(plan: Deliverable, only: int | None = None) -> Figure:
    """Rows of tiles for each beam, or for one, all to one scale and over its beamlets."""
    beams = tiles(plan)
    left, right, bottom, top = field_of([own for own, _ in beams])
    unit = max(right - left, (top - bottom) / 2) / (1 - _GAP)
    step, depth = (top - bottom) / unit + _CAPTION, 0.0
    shapes: dict[str, list[Matrix]] = {"#d9dfe6": [], "#0b5fa5": []}
    with style():
        axes = (figure := Figure()).add_axes((0, 0, 1, 1))
        for own, found in beams if only is None else [beams[only]]:
            axes.text(0, -depth - 0.7 * _TITLE, f"Beam {own.title}" + ": unused" * (not found))
            depth += _TITLE
            for number, (caption, boxes) in enumerate(found):
                column, down = number % _COLUMNS, depth + step * (number // _COLUMNS)
                both = squares(own.x, own.z, own.beam.width), boxes
                for drawn, part in zip(shapes.values(), both, strict=True):
                    corners = part[:, None, :2] + part[:, None, 2:] * _CORNERS
                    drawn.extend((corners - (left, top)) / unit + (column, -down))
                middle = column + (right - left) / unit / 2
                axes.text(middle, -down - step + 0.4 * _CAPTION, caption, size=6.5, ha="center")
            depth += step * math.ceil(len(found) / _COLUMNS)
        for colour, drawn in shapes.items():
            look: dict[str, Any] = {"facecolors": colour, "edgecolors": "face", "linewidths": 0.15}
            axes.add_collection(PolyCollection(drawn, **look))
        axes.set(xlim=(0, _COLUMNS), ylim=(-depth, 0))
        axes.set_axis_off()
        figure.set_size_inches(WIDTH, WIDTH * depth / _COLUMNS)
    return figure
