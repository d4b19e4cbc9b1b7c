"""Figures of a front: its pairwise projections, and the price of robustness; and saving any."""

import math
import textwrap
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from matrad_invrob.arrays import Matrix
from matrad_invrob.errors import InputError
from matrad_invrob.files import PathLike, atomic_write
from matrad_invrob.names import printable
from matrad_invrob.study.fronts.front import Front
from matrad_invrob.study.plans.plan import Plan
from matrad_invrob.views.figures.drawing import FORMATS, WIDTH, Legend, add_legend, rendered, style

_BLUE, _RED = "#0b5fa5", "#c8281e"
_PLAN: dict[str, Any] = {"marker": "*", "ms": 12, "mfc": "#ffb000", "mec": "k", "mew": 0.7}
_RELAXED: dict[str, Any] = {"marker": "^", "ms": 4, "mfc": "none", "mec": _RED, "mew": 0.7}
_STEPS = 41


def front_figure(front: Front, plan: Plan | None = None) -> Figure:
    """The stored plans in each pair of the objectives and r, with ``plan`` as a star.

    For method "sdp", each relaxed point is joined to its projection.
    """
    _check_belongs(front, plan)
    count = len(front.objective_names)
    with style():
        figure, panels = _pair_panels(count)
        labels = [*_objective_labels(front, 18 if count > 2 else 32), "Robustness level r"]
        points = np.vstack([front.objectives, front.r])
        for (across, up), axes in panels.items():
            _draw_pair(axes, front, points, across, up)
            if plan is not None:
                own = np.r_[plan.objectives, plan.r]
                height = 0 if up is None else own[up]
                axes.plot(own[across], height, zorder=5, clip_on=False, **_PLAN)
            axes.set_xlabel(labels[across])
            axes.set_ylabel("" if up is None else labels[up])
            if count > 2:
                axes.label_outer()
        entries = _front_legend(front) + _plan_legend(plan)
        if count == 2:
            entries += _draw_trade_offs(panels[0, 1], front)
        if count > 2:
            title = textwrap.fill(_meaning(front), 40)
            add_legend(figure, entries, loc="upper right", title=title, alignment="left")
        else:
            _legend_below(figure, front, entries)
    return figure


def _pair_panels(count: int) -> tuple[Figure, dict[tuple[int, int | None], Axes]]:
    """Axes by what runs across and up in them. Number ``count`` is r."""
    if count > 2:
        side = max(WIDTH, 1.3 * count)
        figure = Figure((side, 0.95 * side), layout="constrained")
        grid = figure.subplots(count, count, sharex="col", sharey="row")
        for axes in grid[np.triu_indices(count, 1)]:
            axes.remove()
        return figure, {(i, j + 1): grid[j, i] for j in range(count) for i in range(j + 1)}
    layouts: list[tuple[tuple[float, float], list[tuple[int, int | None]]]] = [
        ((4.5, 1.6), [(0, None)]),
        ((4.5, 3.4), [(1, 0)]),
        ((WIDTH, 3.2), [(0, 1), (2, 0), (2, 1)]),
    ]
    size, pairs = layouts[count]
    figure = Figure(size, layout="constrained")
    return figure, dict(zip(pairs, figure.subplots(1, len(pairs), squeeze=False)[0], strict=True))


def _draw_pair(axes: Axes, front: Front, points: Matrix, across: int, up: int | None) -> None:
    last = len(points) - 1
    x, y = points[across], np.zeros(len(front)) if up is None else points[up]
    if front.r_relaxed is not None and last in (across, up):
        far = (front.r_relaxed, y) if across == last else (x, front.r_relaxed)
        axes.plot([x, far[0]], [y, far[1]], color="0.75", linewidth=0.5, zorder=1)
        axes.plot(*far, linestyle="none", **_RELAXED)
    shares = front.r / (front.r.max() or 1.0)
    sizes = _dot_size(front, shares) ** 2
    axes.scatter(x, y, sizes, _dot_colour(shares), edgecolors=_BLUE, linewidths=0.6, zorder=3)
    axes.margins(0.08)
    axes.grid(True)
    for number, axis in [(across, axes.xaxis), (up, axes.yaxis)]:
        axis.set_major_locator(MaxNLocator(6 if last <= 2 else 4, steps=[1, 2, 5, 10]))
        if number == last:
            axes.set(**{"xlim" if axis is axes.xaxis else "ylim": _level_limits(front)})
    if up is None:
        axes.set_yticks([])
        axes.spines["left"].set_visible(False)


def _draw_trade_offs(axes: Axes, front: Front) -> Legend:
    """What mixes of the plans reach in two objectives, at both ends of r and half-way."""
    mixer, free, top = front._mixer, np.full(2, np.inf), front.r.max()
    entries: Legend = []
    for level, dashes in {0.0: "dotted", top / 2: "dashed", top: "solid"}.items():
        table = mixer.table(level)
        ends = [table @ s for k in (0, 1) if (s := mixer.best(k, level, free)) is not None]
        mixes = [mixer.nearest(level, free, at) for at in np.linspace(ends[0], ends[-1], _STEPS)]
        curve = front._problem.signs * [table @ shares for shares in mixes if shares is not None]
        (line,) = axes.plot(*curve.T, color=_BLUE, linestyle=dashes, linewidth=0.9)
        entries.append((line, f"Best mixes, r = {level:.3g}"))
    return entries


def _dot_size(front: Front, share: Any) -> Any:
    return (3 + 3 * share) * (1.0 if len(front) <= 60 else 0.7)


def _dot_colour(share: Any) -> Any:
    """From white at r = 0 to blue at the largest r."""
    return 1 - np.multiply.outer(share, 1 - np.array(list(bytes.fromhex(_BLUE[1:]))) / 255)


def _level_limits(front: Front) -> tuple[float, float]:
    relaxed = front.r_relaxed
    top = max(front.r.max(), 0.0 if relaxed is None else relaxed.max())
    top = top if top > 0 and front.objective_names else 1.0
    return -0.06 * top, 1.06 * top


def _front_legend(front: Front) -> Legend:
    noun, top = "Projected" if front.method == "sdp" else "Stored", front.r.max()
    entries: Legend = []
    for level in sorted({front.r.min(), top}):
        share = level / (top or 1.0)
        size, colour = _dot_size(front, share), _dot_colour(share)
        dot = Line2D([], [], ls="none", marker="o", ms=size, mfc=colour, mec=_BLUE, mew=0.6)
        entries.append((dot, f"{noun} plan, r = {round(level, 4):.3g}"))
    if front.method == "sdp":
        entries.append((Line2D([], [], ls="none", **_RELAXED), "Relaxed point"))
    return entries


def price_figure(front: Front, plan: Plan | None = None) -> Figure:
    """Each objective against r, along the mixes that stay nearest to ``plan``.

    Without a plan, the curves start from the balanced plan at r = 0.
    """
    _check_belongs(front, plan)
    count = len(front.objective_names)
    if not count:
        raise InputError("this front has no objectives, so robustness has no price on it.")
    top = front.r.max()
    # Where plans of different levels do not mix, the price jumps just above each stored level.
    steps = np.minimum(np.r_[front.r, front.r + 1e-6], top) if front._archive.ratio is None else []
    levels = np.unique(np.r_[np.linspace(0, top, _STEPS), steps, plan.r if plan else 0])
    curves = front.price(levels, plan)
    rows = math.ceil(count / 3)
    columns = math.ceil(count / rows)
    with style():
        figure = Figure((WIDTH if count > 1 else 4.5, 0.6 + 2.3 * rows), layout="constrained")
        for number, label in enumerate(_objective_labels(front, 28)):
            axes = figure.add_subplot(rows, columns, number + 1)
            (line,) = axes.plot(levels, curves[number], "o-", color=_BLUE, ms=3, markevery=[0, -1])
            if plan is not None:
                axes.plot(plan.r, plan.objectives[number], **_PLAN)
            axes.set(xlabel="Robustness level r", ylabel=label, xlim=_level_limits(front))
            # Rounding in an objective that costs nothing must not look like a price.
            low, high = axes.get_ylim()
            lacking = max(0.0, 0.02 * front._archive.scales[number] - (high - low))
            room = 0.05 * (high - low) + lacking
            axes.set_ylim(low - room, high + room)
            axes.grid(True)
            _add_error_axis(axes, front)
        start = "this plan" if plan else "the balanced plan at r = 0"
        _legend_below(figure, front, [(line, f"Mixes nearest to {start}"), *_plan_legend(plan)])
    return figure


def _add_error_axis(axes: Axes, front: Front) -> None:
    """A second scale for r, in the first physical unit that the uncertainty has."""
    scales = front._problem.model.axis()
    if label := next(filter(scales.get, scales), None):
        size = scales[label]
        conversions: Any = (lambda r: r * size, lambda error: error / size)
        axes.secondary_xaxis("top", functions=conversions).set_xlabel(label)


def save_figure(figure: Figure, path: PathLike) -> None:
    """Write a figure as PNG (300 dpi), PDF or SVG, as the suffix of ``path`` says."""
    kind = Path(path).suffix.lower().removeprefix(".")
    if kind not in FORMATS:
        raise InputError(f"{path}: a figure's file name must end in .png, .pdf or .svg.")
    with atomic_write(path) as stream:
        stream.write(rendered(figure, kind))


def _objective_labels(front: Front, width: int) -> list[str]:
    names = (printable(axis.heading) for axis in front._problem.axes)
    return [textwrap.fill(name, width, max_lines=4) for name in names]


def _plan_legend(plan: Plan | None) -> Legend:
    star = Line2D([], [], ls="none", **_PLAN)
    return [] if plan is None else [(star, f"This plan, r = {plan.r:.3g}")]


def _legend_below(figure: Figure, front: Front, entries: Legend) -> None:
    wide = figure.get_figwidth() >= WIDTH
    columns = math.ceil(len(entries) / math.ceil(len(entries) / (4 if wide else 2)))
    title = textwrap.fill(_meaning(front), 110 if wide else 65)
    add_legend(figure, entries, loc="outside lower center", ncols=columns, title=title)


def _meaning(front: Front) -> str:
    return f"r = 1: {front.describe(1.0)}"


def _check_belongs(front: Front, plan: Plan | None) -> None:
    if plan is not None and plan.objective_names != front.objective_names:
        raise InputError("the plan has other objectives than the front. Pick it from this front.")
