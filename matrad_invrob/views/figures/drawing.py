"""What all figures share: their style, their legends, and the way into a file."""

import io
import warnings
from contextlib import AbstractContextManager
from typing import Any, TypeAlias

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from matrad_invrob.errors import warn
from matrad_invrob.names import printable

Legend: TypeAlias = list[tuple[Artist, str]]  # handles, and their names

WIDTH = 7.2  # inches: two columns of a journal
DASHES: tuple[Any, ...] = (
    "solid",
    (0, (5, 1.5)),
    (0, (1, 1)),
    (0, (6, 1.5, 1, 1.5)),
    (0, (2.5, 2)),
    (0, (5, 1.2, 1, 1.2, 1, 1.2)),
    (0, (10, 2)),
)
_STYLE: Any = {
    "text.parse_math": False,  # a name may have dollar signs in it
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    "axes.formatter.useoffset": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.titlesize": "medium",
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,  # each figure says how it is laid out
    "figure.labelsize": "medium",
    "figure.titlesize": "medium",
    "font.size": 8,
    "grid.color": "0.9",
    "grid.linewidth": 0.6,
    "legend.frameon": False,
    "pdf.fonttype": 42,  # journals refuse the default, Type 3
    "svg.hashsalt": "matrad-invrob",
}
# With no date in it, the same figure gives the same file.
_METADATA: dict[str, Any] = {"png": {}, "pdf": {"CreationDate": None}, "svg": {"Date": None}}
FORMATS = tuple(_METADATA)


def style() -> AbstractContextManager[None]:
    """The settings under which a figure is both built and rendered."""
    return matplotlib.rc_context(_STYLE)


def axes_at(figure: Figure, *box: float) -> Axes:
    """New axes, placed by their left, bottom, width and height in inches."""
    return figure.add_axes(tuple(box / np.tile(figure.get_size_inches(), 2)))


def add_legend(figure: Figure, entries: Legend, **options: Any) -> None:
    """A legend of these handles and names."""
    legend = figure.legend([handle for handle, _ in entries], ["?"] * len(entries), **options)
    # Set afterwards, since matplotlib leaves out a label that starts with an underscore.
    for text, (_, name) in zip(legend.get_texts(), entries, strict=True):
        text.set_text(printable(name))


def rendered(figure: Figure, kind: str, dpi: int = 300) -> bytes:
    """The content of a file of one of ``FORMATS``."""
    stream = io.BytesIO()
    with style(), warnings.catch_warnings(record=True) as caught:
        figure.savefig(stream, format=kind, dpi=dpi, metadata=_METADATA[kind])
    for message in dict.fromkeys(
        "A name has letters that the font lacks. Set font.family in your matplotlibrc."
        if "missing from" in str(item.message)
        else str(item.message)
        for item in caught
    ):
        warn(message)
    return stream.getvalue()
