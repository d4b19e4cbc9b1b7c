"""Slices through the patient, with a dose as a wash or as lines, and structures in outline."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from matrad_invrob.arrays import Indices, Matrix, Vector
from matrad_invrob.errors import InputError
from matrad_invrob.patient.case import Grid
from matrad_invrob.views.anatomy import Colour
from matrad_invrob.views.figures.drawing import DASHES, Legend, add_legend
from matrad_invrob.views.landmarks import Isodose

Cube: TypeAlias = NDArray[Any]  # indexed [y, x, z]
Voxel: TypeAlias = tuple[int, ...]


class Plane(NamedTuple):
    """A view as radiologists have it. Axes are those of a cube: 0 is y, 1 is x and 2 is z."""

    name: str
    across: int
    up: int
    through: int
    sides: str  # of the patient, at the left, right, top and bottom edge


# matRad's x runs to the patient's left, y to the back and z to the head.
PLANES = (
    Plane("Axial", 1, 0, 2, "RLAP"),
    Plane("Coronal", 1, 2, 0, "RLSI"),
    Plane("Sagittal", 0, 2, 1, "APSI"),
)
_LEGEND_COLUMNS = 4
HALO: Any = [withStroke(linewidth=1.8, foreground="black")]
_WINDOW_HU = (-400, 500)
_DARK_WINDOW_HU = (-400, 1300)  # so that light lines show on bone too
_AIR_HU = -500
_MARGIN_MM = 15.0


class Slices:
    """Draws cubes on the CT grid to one colour scale, which reaches to the top of ``dose``.

    ``structures`` are by name, each with its colour and its voxels on that grid. With ``isodoses``
    these lines take the place of the wash, and the view closes in on them.
    """

    def __init__(
        self,
        grid: Grid,
        ct: Cube | None,
        structures: dict[str, tuple[Colour, Indices]],
        dose: Cube,
        isodoses: Sequence[Isodose] = (),
    ) -> None:
        self._ct, self._structures, self._shape = ct, structures, grid.shape
        self._isodoses = isodoses
        self.centres = grid.y, grid.x, grid.z
        self._edges = [_edges(axis) for axis in self.centres]
        if isodoses:
            self.close_in(dose >= isodoses[-1].dose)
        else:
            self.close_in((dose > 0) if ct is None else (dose > 0) | (ct > _AIR_HU))
        steps = MaxNLocator(12, steps=[1, 2, 5, 10]).tick_values(0, dose.max() or 1.0)[1:]
        self.colour_by(ScalarMappable(BoundaryNorm(steps, 256), "viridis"), steps[0])

    def colour_by(self, wash: ScalarMappable, least: float) -> None:
        """Use this colour scale. What is nearer to 0 than ``least`` gets no colour."""
        self.wash: Any = wash
        self._least = least

    def middle(self, name: str) -> Voxel:
        """The voxel of a structure that is nearest to its centre."""
        voxels = self._structures[name][1] if name else [0]
        places = np.array(np.unravel_index(voxels, self._shape, order="F")).T
        return tuple(places[np.square(places - places.mean(axis=0)).sum(axis=1).argmin()])

    def nearest(self, at: Sequence[float]) -> Voxel:
        """The voxel nearest to (x, y, z) in mm."""
        places = zip(self.centres, (at[1], at[0], at[2]), strict=True)
        return tuple(int(np.abs(axis - place).argmin()) for axis, place in places)

    def check_inside(self, at: Sequence[float]) -> None:
        """Refuse what is no place in the CT."""
        if np.shape(at) != (3,):
            raise InputError(f"the slices' position must be (x, y, z) in mm, got {at}.")
        for letter, edges, place in zip("yxz", self._edges, (at[1], at[0], at[2]), strict=True):
            if not (low := edges[0]) <= place <= (high := edges[-1]):
                raise InputError(
                    f"{letter} = {place:g} mm is outside the CT ({low:g} to {high:g} mm)."
                )

    def draw(self, axes: Axes, plane: Plane, voxel: Voxel, dose: Cube) -> None:
        """The slice through a voxel."""

        def cut(cube: Cube) -> Matrix:
            image = cube[(slice(None),) * plane.through + (voxel[plane.through],)]
            return image if plane.up < plane.across else image.T

        mesh = self._edges[plane.across], self._edges[plane.up]
        if self._ct is not None:
            low, high = _DARK_WINDOW_HU if self._isodoses else _WINDOW_HU
            axes.pcolormesh(*mesh, cut(self._ct), cmap="gray", vmin=low, vmax=high, rasterized=True)
        if not self._isodoses:
            shown = np.ma.masked_where(np.abs(cut(dose)) < self._least, cut(dose))
            alpha = 1.0 if self._ct is None else 0.65
            colours = {"cmap": self.wash.cmap, "norm": self.wash.norm}
            axes.pcolormesh(*mesh, shown, **colours, alpha=alpha, rasterized=True)
        # The smallest last, since a large one may run along the outlines of all the others.
        by_size = sorted(enumerate(self._structures.values()), key=lambda own: -len(own[1][1]))
        for number, (colour, voxels) in by_size:
            member = np.zeros(math.prod(self._shape), bool)
            member[voxels] = True
            inside = cut(member.reshape(self._shape, order="F"))
            _contour(axes, *mesh, inside, 0.5, self._outline_look(number, colour))
        for line in self._isodoses:
            _contour(axes, *mesh, cut(dose), line.dose, _isodose_look(line))
        self._frame(axes, plane, self.centres[plane.through][voxel[plane.through]])

    def add_legend(self, figure: Figure) -> None:
        """Name the structures, and then the isodose lines, at the foot of a figure."""
        entries = self._legend()
        add_legend(figure, entries, loc="lower center", ncols=_LEGEND_COLUMNS, handlelength=3.5)

    def _legend(self) -> Legend:
        entries: Legend = []
        for number, (name, (colour, _)) in enumerate(self._structures.items()):
            outline = Line2D([], [], **self._outline_look(number, colour))
            entries.append((outline, textwrap.fill(name, 22, max_lines=2)))
        for line in self._isodoses:
            words = f"{line.label} ({line.dose:.3g} Gy)"
            look: dict[str, Any] = _isodose_look(line) | {"path_effects": HALO, "lw": 1.3}
            entries.append((Line2D([], [], **look), words))
        return entries

    def legend_inches(self) -> float:
        """The height that the legend needs."""
        names = [name for _, name in self._legend()]
        rows = math.ceil(len(names) / _LEGEND_COLUMNS) + min(2, "".join(names).count("\n"))
        return 0.18 * (rows + bool(self._isodoses))

    def _outline_look(self, number: int, colour: Colour) -> dict[str, Any]:
        dashes = DASHES[1:] if self._isodoses else DASHES  # solid lines then mean dose
        own = dashes[number % len(dashes)]
        return {"color": colour, "ls": own, "lw": 1.2, "path_effects": HALO}

    def close_in(self, wanted: Cube) -> None:
        """Show only these voxels, and a margin around them."""
        self.extents: list[tuple[float, float]] = []  # along each axis, in mm
        for number, axis in enumerate(self._edges):
            used = np.flatnonzero(wanted.any(axis=tuple({0, 1, 2} - {number})))
            low, high = (axis[used[0]], axis[used[-1] + 1]) if len(used) else axis[[0, -1]]
            self.extents.append((max(axis[0], low - _MARGIN_MM), min(axis[-1], high + _MARGIN_MM)))

    def _frame(self, axes: Axes, plane: Plane, depth: float) -> None:
        axes.set(aspect="equal", facecolor="black")
        axes.set(xlim=self.extents[plane.across], ylim=self.extents[plane.up])
        axes.set(xlabel=f"{'yxz'[plane.across]} (mm)", ylabel=f"{'yxz'[plane.up]} (mm)")
        axes.set_title(f"{plane.name}, {'yxz'[plane.through]} = {depth:.4g} mm")
        axes.yaxis.set_inverted(plane.up == 0)
        places = [(0, 0.5, 6, 0), (1, 0.5, -6, 0), (0.5, 1, 0, -6), (0.5, 0, 0, 5)]
        for letter, (x, y, right, up) in zip(plane.sides, places, strict=True):
            centred: Any = {"ha": "center", "va": "center", "color": "white", "path_effects": HALO}
            axes.annotate(letter, (x, y), (right, up), "axes fraction", "offset points", **centred)


def _edges(centres: Vector) -> Vector:
    halves = np.diff(centres) / 2 if len(centres) > 1 else np.array([0.5])
    return np.r_[centres[0] - halves[0], centres + np.r_[halves, halves[-1]][: len(centres)]]


def _isodose_look(line: Isodose) -> dict[str, Any]:
    return {"color": line.colour, "ls": "solid", "lw": 0.9, "path_effects": []}


def _contour(
    axes: Axes, across: Vector, up: Vector, image: Matrix, level: float, look: dict[str, Any]
) -> None:
    if image.max() > level:
        # A rim of empty voxels closes a line that touches the edge.
        rimmed = (np.pad(edges, 1, "reflect", reflect_type="odd") for edges in (across, up))
        x, y = ((edges[1:] + edges[:-1]) / 2 for edges in rimmed)
        lines = axes.contour(x, y, np.pad(image, 1).astype(float), [level], linewidths=look["lw"])
        lines.set(edgecolor=look["color"], linestyle=look["ls"], path_effects=look["path_effects"])
