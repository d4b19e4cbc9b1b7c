"""The figures of a comparison: all DVHs in one, and the doses with their differences."""

import textwrap

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from matrad_invrob.names import printable
from matrad_invrob.planning.shown import shown_voxels
from matrad_invrob.study.comparison.compute import Comparison
from matrad_invrob.views.anatomy import shown_structures
from matrad_invrob.views.comparison import dvhs
from matrad_invrob.views.figures.drawing import DASHES, WIDTH, Legend, add_legend, style
from matrad_invrob.views.figures.dvh import on_white
from matrad_invrob.views.figures.slices import PLANES, Slices

_OUTLIERS = 99.5  # per cent of the differences that the colour scale spans


def dvhs_figure(found: Comparison) -> Figure:
    """Each structure has its colour, and each dose its kind of line."""
    (levels, curves), colours = dvhs(found), dict(shown_structures(found._goals))
    with style():
        figure = Figure((WIDTH, 4.2), layout="constrained")
        axes = figure.add_subplot(xlabel="Dose (Gy)", ylabel="Volume (%)", ylim=(-3, 103))
        entries: Legend = []
        for name, own in curves.items():
            colour = on_white(colours[name])
            for k, curve in enumerate(own):
                axes.plot(levels, curve, color=colour, ls=DASHES[k % len(DASHES)], lw=1.1)
            entries.append((Line2D([], [], color=colour, lw=3), _short(name)))
        for k, name in enumerate(found.names):
            entries.append((Line2D([], [], color="0.2", ls=DASHES[k % len(DASHES)]), _short(name)))
        axes.set_xlim(0, levels[-1])
        axes.grid(True)
        add_legend(figure, entries, loc="outside right upper", ncols=1 + len(entries) // 24)
    return figure


def doses_figure(found: Comparison, are_differences: bool = False) -> Figure:
    """A row of three slices through the first target: of each dose, or of it less the first."""
    goals, (first, *others) = found._goals, found.doses
    shown = {n: (colour, shown_voxels(goals, n)) for n, colour in shown_structures(goals)}
    slices = Slices(goals.regions.grid, found._ct, shown, np.maximum.reduce(found.doses))
    voxel = slices.middle(max(shown, key=goals.regions.is_target, default=""))
    rows = dict(zip(found.names, found.doses, strict=True))
    if are_differences:
        pairs = zip(found.names[1:], others, strict=True)
        rows = {f"{name} less {found.names[0]}": dose - first for name, dose in pairs}
        apart = np.abs(np.concatenate([cube[cube != 0] for cube in rows.values()]))
        most = np.percentile(apart, _OUTLIERS) if len(apart) else 1.0
        slices.colour_by(ScalarMappable(CenteredNorm(0, most), "RdBu_r"), most / 20)
    y, x, _ = (high - low for low, high in slices.extents)
    with style():
        height = 2.5 * len(rows) + (legend := slices.legend_inches() + 0.1)
        figure = Figure((WIDTH, height), layout="constrained")
        figure.set_layout_engine("constrained", rect=(0, legend / height, 1, 1 - legend / height))
        parts = figure.subfigures(len(rows), 1, squeeze=False)[:, 0]
        for part, (name, cube) in zip(parts, rows.items(), strict=True):
            panels = part.subplots(1, 3, width_ratios=[x, x, y])
            for axes, plane in zip(panels, PLANES, strict=True):
                slices.draw(axes, plane, voxel, cube)
            part.suptitle(printable(name), weight="bold")
            part.colorbar(slices.wash, ax=panels, label="Gy", shrink=0.8)
        slices.add_legend(figure)
    return figure


def _short(name: str) -> str:
    return textwrap.fill(name, 24, max_lines=2)
