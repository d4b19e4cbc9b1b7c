"""A plan's dose-volume histograms, with their uncertainty bands and the bounds."""

import math
import textwrap
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.patheffects import withStroke

from matrad_invrob.arrays import Matrix, Vector
from matrad_invrob.goals.goal import Bound
from matrad_invrob.study.plans.plan import Plan
from matrad_invrob.views.anatomy import Colour, shown_structures
from matrad_invrob.views.figures.drawing import DASHES, WIDTH, Legend, add_legend, style
from matrad_invrob.views.tables import dvh_bands

_MARKS = {"<": "Upper bound", ">": "Lower bound", "D": "Bound on the mean"}
_MARK: dict[str, Any] = {"linestyle": "none", "ms": 6, "mec": "black", "mew": 0.6}
_FARTHEST_BOUND = 1.25  # times the highest dose; one beyond would squeeze the curves
_LIGHTEST = 0.7  # luminance that still shows on white


def dvh_figure(plan: Plan) -> Figure:
    """Nominal DVHs, each in the band that the errors of the plan's level span, and the bounds.

    Curves and bounds carry the number that their structure has in the legend.
    """
    return compared_figure(plan)


def compared_figure(plan: Plan, fluence: Plan | None = None) -> Figure:
    """``dvh_figure``, with thin lines for the fluence plan that a deliverable was made from."""
    levels, bands = dvh_bands(plan)
    colours = dict(shown_structures(plan._problem))

    def more(axes: Axes) -> Legend:
        axes.set_title(textwrap.fill(f"r = {plan.r:.3g}: {plan.robustness}", 80), loc="left")
        marks = _mark_bounds(axes, plan, levels, {n: band[0] for n, band in bands.items()}, colours)
        entries: Legend = [
            (Line2D([], [], marker=mark, mfc="white", **_MARK), words)
            for mark, words in _MARKS.items()
            if mark in marks
        ]
        if fluence is not None:
            own_levels, own = dvh_bands(fluence)
            for name, band in own.items():
                axes.plot(own_levels, band[0], color=on_white(colours[name]), linewidth=0.5)
            entries.append((Line2D([], [], color="0.3", linewidth=0.5), "Fluence plan"))
        return entries

    return band_figure(levels, bands, colours, f"Band at r = {plan.r:.3g}" if plan.r else "", more)


def band_figure(
    levels: Vector,
    bands: dict[str, Matrix],
    colours: dict[str, Colour],
    band_name: str,
    more: Callable[[Axes], Legend] = lambda axes: [],
) -> Figure:
    """Numbered DVHs in their bands. ``more`` draws over them, and gives its part of the legend."""
    with style():
        figure = Figure((WIDTH, 4.0), layout="constrained")
        axes = figure.add_subplot(xlabel="Dose (Gy)", ylabel="Volume (%)", ylim=(-3, 107))
        entries: Legend = []
        for number, (name, (nominal, least, most)) in enumerate(bands.items()):
            colour, dashes = on_white(colours[name]), DASHES[number % len(DASHES)]
            axes.fill_between(levels, least, most, color=colour, alpha=0.25, linewidth=0)
            (line,) = axes.plot(levels, nominal, color=colour, linestyle=dashes, linewidth=1.3)
            entries.append((line, textwrap.fill(f"{number + 1}  {name}", 26, max_lines=2)))
        _number_curves(axes, levels, [band[0] for band in bands.values()])
        if band_name:
            entries.append((Patch(color="0.5", alpha=0.25, linewidth=0), band_name))
        entries += more(axes)
        axes.margins(x=0.02)
        axes.set_xlim(left=0)
        axes.grid(True)
        columns = math.ceil(len(entries) / 20)
        figure.set_figwidth(WIDTH + 1.8 * (columns - 1))
        add_legend(figure, entries, loc="outside right upper", handlelength=3, ncols=columns)
    return figure


def on_white(colour: Colour) -> Colour:
    """The colour, dimmed if it would not show on paper."""
    red, green, blue = colour
    dimming = _LIGHTEST / max(_LIGHTEST, 0.2126 * red + 0.7152 * green + 0.0722 * blue)
    return dimming * red, dimming * green, dimming * blue


def _number_curves(axes: Axes, levels: Vector, curves: list[Vector]) -> None:
    """Put each curve's number where it is farthest from the others."""
    heights = np.linspace(6, 94, 45)
    places = [
        np.c_[np.interp(-heights, -curve, levels) / levels[-1], heights / 150] for curve in curves
    ]
    edge, taken = np.c_[0 * heights, heights / 150], [np.full(2, np.inf)]
    for number, own in enumerate(places):
        others = np.vstack([edge, *places[:number], *places[number + 1 :]])
        room = np.linalg.norm(own[:, None] - others, axis=2).min(axis=1)
        covers = np.linalg.norm(own[:, None] - taken, axis=2).min(axis=1) < 0.035
        best = np.argmax(np.minimum(room, 0.06) - 1e-4 * np.abs(heights - 50) - covers)
        taken.append(own[best])
        circle = {"boxstyle": "circle,pad=0.15", "fc": "white", "ec": "0.4", "lw": 0.5}
        at = max(own[best, 0], 0.012) * levels[-1], heights[best]
        axes.text(*at, str(number + 1), size=7, ha="center", va="center", bbox=circle)


def _mark_bounds(
    axes: Axes, plan: Plan, levels: Vector, curves: dict[str, Vector], colours: dict[str, Colour]
) -> set[str]:
    """Draw the bounds that are points of a DVH; returns the marks that were used."""
    places = defaultdict(list)
    for bound in (
        own for own in plan._problem.criteria if own.structure in curves and not own.quantity
    ):
        volume = _volume(bound, levels, curves[bound.structure])
        if volume is not None and 0 < bound.dose <= _FARTHEST_BOUND * levels[-1]:
            mark = "D" if bound.measure.is_mean else "<" if bound.upper else ">"
            places[bound.dose, volume, mark].append(bound.structure)
    for (dose, volume, mark), names in places.items():
        colour = on_white(colours[names[0]]) if len(set(names)) == 1 else "white"
        axes.plot(dose, volume, marker=mark, mfc=colour, zorder=4, **_MARK)
        axes.annotate(
            ",".join(str(number) for number, name in enumerate(curves, 1) if name in names),
            (dose, volume),
            xytext=(1, 5),
            textcoords="offset points",
            size=7,
            ha="center",
            path_effects=[withStroke(linewidth=2, foreground="white")],
        )
    return {mark for _, _, mark in places}


def _volume(bound: Bound, levels: Vector, curve: Vector) -> float | None:
    """The height at which a bound is marked. A bound on a mean is put on the curve."""
    if bound.measure.is_mean:
        return float(np.interp(bound.dose, levels, curve))
    return None if bound.measure.volumes is None else bound.measure.volumes[1]
