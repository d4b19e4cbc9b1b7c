"""The variables of front and plan files. docs/files.md describes them."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np
import scipy.io

from matrad_invrob import provenance
from matrad_invrob.arrays import Matrix, Vector
from matrad_invrob.delivery.segments import Segments
from matrad_invrob.errors import InputError
from matrad_invrob.files import PathLike, atomic_write
from matrad_invrob.matrad.formats.writing import encoded
from matrad_invrob.matrad.variables import read_variables
from matrad_invrob.pareto.archive import Archive, Point
from matrad_invrob.planning.convex import ConvexProblem
from matrad_invrob.planning.problem import Problem
from matrad_invrob.planning.settlement import Obstacle, Settlement
from matrad_invrob.planning.voxel_selection import VoxelSelection, kept_count
from matrad_invrob.program.products import LinearisationPoint, Products
from matrad_invrob.program.proofs.cuts import Cut

FORMAT_VERSION = 3


def header(kind: str, problem: Problem, steps: Sequence[str]) -> dict[str, Any]:
    """What a file says of itself and of where it came from."""
    # MATLAB and Octave count characters beyond ASCII differently; TOML can escape them.
    protocol = re.sub(r"[^\0-\x7f]", lambda c: f"\\U{ord(c[0]):08x}", problem.protocol.to_toml())
    return (
        {
            "format": f"matrad-invrob {kind}",
            "formatVersion": float(FORMAT_VERSION),
            "protocol": protocol,
            "workspace": text_cell([str(path) for path in problem.case.paths]),
            "checksum": problem.checksum,
            "restsOn": problem.rests_on,
            "objectiveUnits": text_cell([axis.unit for axis in problem.axes]),
            "objectiveNames": text_cell([axis.name for axis in problem.axes]),
            "notes": text_cell(problem.notes),
            "isMatRadObjective": float(problem.is_matrads),
        }
        | provenance.variables(steps)
        | _settlement_variables(problem)
        | _background_variables(problem)
    )


def _background_variables(problem: Problem) -> dict[str, Any]:
    if not (problem.protocol.background and (earlier := problem.case._background)):
        return {}
    cube = earlier.dose.reshape(problem.case.ct_grid.shape, order="F")
    return {"backgroundDose": cube.astype(np.float32)}


def _settlement_variables(problem: Problem) -> dict[str, Any]:
    if (own := problem.settlement) is None:
        return {}
    # Robustness is number 0.
    missed = {0: ("r = 1", own.short_of_r)} if own.short_of_r else {}
    missed |= {k + 1: (problem.criteria[k].label, own.missed[k]) for k in sorted(own.missed)}
    return {
        "sheetCriteria": float(own.count),
        "sheetIsSettled": float(own.is_final),
        "missedNumbers": np.array([*missed], dtype=float).reshape(-1, 1),
        "missedNames": text_cell([label for label, _ in missed.values()]),
        "missedReasons": text_cell([why.words for _, why in missed.values()]),
        "missedProved": np.array([why.is_proved for _, why in missed.values()], float)[:, None],
    }


def text_cell(texts: Sequence[str]) -> Any:
    """A cell array of one column."""
    return np.array(texts, dtype=object).reshape(-1, 1)


def write(path: PathLike, variables: Mapping[str, Any]) -> None:
    """Write a MAT file of version 5, whole or not at all."""
    texts = {
        name: value
        for name, value in variables.items()
        if isinstance(value, str) or getattr(value, "dtype", None) == np.dtype(object)
    }
    with atomic_write(path) as stream:
        scipy.io.savemat(stream, {k: v for k, v in variables.items() if k not in texts})
        for name, value in texts.items():
            stream.write(encoded(value, name))


def archive_variables(archive: Archive, prefix: str = "search") -> dict[str, Any]:
    """What a search needs to go on, beyond ``w``, ``r`` and ``gap``."""
    count = len(archive.points[0].weights)
    limits = [archive.ratio, archive.top, archive.ceiling]
    terms = [
        np.c_[np.full(len(c.ratios), number), c.ratios, c.bounds, c.tightenings, c.weights]
        for number, c in enumerate(archive.cuts)
    ]
    squares = [cut.squared + 0 * cut.ratios for cut in archive.cuts]
    variables = {
        "Limits": np.array(limits, dtype=float),
        "Ranges": np.full(count, np.nan) if archive.ranges is None else archive.ranges,
        "Profiles": np.column_stack([point.profile.ravel() for point in archive.points]),
        "Weights": np.column_stack([point.weights for point in archive.points]),
        "Cuts": np.array([[c.level, c.constant, c.portable] for c in archive.cuts]).reshape(-1, 3),
        "CutTerms": np.concatenate([np.zeros((0, 4 + count)), *terms]),
        "CutSquares": np.concatenate([np.zeros(0), *squares]),
        "Reaches": np.array([point.beyond for point in archive.points]),
        "Edges": np.zeros((0, count)) if archive.edges is None else archive.edges,
        "Own": np.array(archive.optima, dtype=float) + 1,
        "Home": np.nan if archive.default is None else archive.default + 1.0,
    }
    named = {prefix + name: value for name, value in variables.items()}
    if archive.relaxed is not None:
        named["relaxedPoints"] = np.column_stack([point.x for point in archive.relaxed.points])
        named |= archive_variables(archive.relaxed, "relaxed")
    return named


def approximation_variables(convex: ConvexProblem) -> dict[str, Any]:
    """The voxels that keep the dose-volume bounds, and where other goals were linearised."""
    masks = [mask.ravel() for mask in convex.selection.values()]
    variables = {"keptVoxels": np.packbits(np.concatenate(masks))[None, :]} if masks else {}
    if convex.linearised and convex.point:
        return variables | {"linearisedAt": np.r_[convex.point.products.x, convex.point.level]}
    return variables


class StoredFile:
    """A front or plan file, whose variables are checked as they are taken."""

    def __init__(self, path: PathLike) -> None:
        self.path, self._variables = Path(path), read_variables(path)
        marker = self._variables.get("format")
        if not isinstance(marker, str) or not marker.startswith("matrad-invrob "):
            raise InputError(f"{path}: is no front or plan file of matrad-invrob.")
        self.kind = marker.removeprefix("matrad-invrob ")
        self.version = version = self.number("formatVersion")
        if version > FORMAT_VERSION:
            raise InputError(
                f"{path}: has format version {version:g}, and this program reads up to "
                f"{FORMAT_VERSION}. Update matrad-invrob."
            )

    def __contains__(self, name: str) -> bool:
        return name in self._variables

    def damaged(self, name: str) -> InputError:
        """The error for a variable that is not as it was written."""
        return InputError(f'{self.path}: is damaged; "{name}" is missing or not as written.')

    def text(self, name: str) -> str:
        """A character row."""
        if not isinstance(value := self._variables.get(name), str):
            raise self.damaged(name)
        return value

    def texts(self, name: str) -> list[str]:
        """A cell array of character rows."""
        values = list(np.ravel(np.array(self._variables.get(name), dtype=object)))
        if not all(isinstance(value, str) for value in values):
            raise self.damaged(name)
        return values

    def matrix(self, name: str, rows: int, columns: int, finite: bool = True) -> Matrix:
        """A numeric array of that shape, in which -1 stands for any length."""
        try:
            values = np.array(self._variables[name], dtype=float).reshape(rows, columns, order="F")
        except (KeyError, TypeError, ValueError):
            raise self.damaged(name) from None
        if finite and not np.isfinite(values).all():
            raise self.damaged(name)
        return values

    def vector(self, name: str, length: int, finite: bool = True) -> Vector:
        """A numeric row or column."""
        return self.matrix(name, 1, length, finite)[0]

    def number(self, name: str) -> float:
        """A scalar, which may be infinite."""
        if np.isnan(value := self.vector(name, 1, finite=False)[0]):
            raise self.damaged(name)
        return float(value)

    @property
    def steps(self) -> tuple[str, ...]:
        """How it was made, as far as it says."""
        if "settings" not in self:
            return (f"a release that wrote format {self.version:g}, and kept no settings",)
        return self.lines("settings")

    def lines(self, name: str) -> tuple[str, ...]:
        """A cell array of character rows that may be empty, or absent."""
        return tuple(self.texts(name)) if np.size(self._variables.get(name, ())) else ()

    def settled(self, problem: Problem) -> Problem:
        """A sheet's problem, without the criteria that the file's plans gave up."""
        if not problem.protocol._is_sheet:
            return problem
        count, numbers = self.number("sheetCriteria"), self.vector("missedNumbers", -1)
        if count not in range(len(problem.criteria) + 1):
            raise self.damaged("sheetCriteria")
        ranked = [k for k, bound in enumerate(problem.criteria, 1) if bound.rank]
        reasons, proved = self.texts("missedReasons"), self.vector("missedProved", len(numbers))
        if not np.isin(numbers, [0, *ranked]).all() or len(reasons) != len(numbers):
            raise self.damaged("missedNumbers")
        each = zip(numbers, reasons, proved, strict=True)
        missed = {int(k) - 1: Obstacle(words, bool(is_proved)) for k, words, is_proved in each}
        short_of_r, is_final = missed.pop(-1, None), bool(self.number("sheetIsSettled"))
        return problem.settled(Settlement(int(count), missed, short_of_r, is_final))

    def convex(self, problem: Problem) -> ConvexProblem:
        """The convex problem that a front is of."""
        point, ranked = None, ConvexProblem(problem).ranked
        if "linearisedAt" in self:
            stored = self.vector("linearisedAt", problem.case.dose.shape[1] + 1)
            point = LinearisationPoint(Products(stored[:-1]), float(stored[-1]))
        shapes = {k: (len(t.perturbations), len(t), kept_count(t)) for k, t in ranked.items()}
        return ConvexProblem(problem, point, self._selection(shapes) if shapes else {})

    def _selection(self, shapes: Mapping[int, tuple[int, int, int]]) -> VoxelSelection:
        """The voxels of bounds with so many scenarios, voxels and voxels to keep."""
        sizes = [perturbations * voxels for perturbations, voxels, _ in shapes.values()]
        bits = np.unpackbits(self.vector("keptVoxels", -(-sum(sizes) // 8)).astype(np.uint8)) > 0
        pieces, selection = np.split(bits, np.cumsum(sizes)), {}
        for (number, shape), piece in zip(shapes.items(), pieces, strict=False):
            selection[number] = piece.reshape(shape[:2])
            if np.any(selection[number].sum(axis=1) < shape[2]):
                raise self.damaged("keptVoxels")
        return selection

    def segments(self) -> Segments:
        """The apertures of a deliverable plan."""
        weight, pair_z = self.vector("segmentWeight", -1), self.vector("leafPairZ", -1)
        left, right = (self.matrix(n, len(pair_z), len(weight)) for n in ("leftLeaf", "rightLeaf"))
        beam = self.vector("segmentBeam", len(weight)).astype(int) - 1
        if weight.min(initial=0) < 0 or not len(pair_z):
            raise self.damaged("segmentWeight")
        widths = self.vector("leafPairWidth", len(pair_z)) if "leafPairWidth" in self else None
        if widths is not None and widths.min() <= 0:
            raise self.damaged("leafPairWidth")
        leak = self.number("leafTransmission") if "leafTransmission" in self else 0.0
        return Segments(beam, weight, pair_z, left, right, self.number("muPerWeight"), widths, leak)

    def archive(self, size: int, count: int) -> Archive:
        """The archive of a front with that many beamlets and objectives."""
        levels = self.vector("r", -1)
        if not len(levels) or levels.min() < 0 or levels.max() > 1:
            raise self.damaged("r")
        archive = self._archive("search", self.matrix("w", size, len(levels)), levels, count)
        if "relaxedPoints" in self:
            points = self.matrix("relaxedPoints", 2 * size + 1, len(levels))
            archive.relaxed = self._archive("relaxed", points, 0 * levels, count + 1)
        return archive

    def _archive(self, prefix: str, x: Matrix, levels: Vector, count: int) -> Archive:
        ratio, top, ceiling = map(float, self.vector(f"{prefix}Limits", 3, finite=False))
        ranges = self.vector(f"{prefix}Ranges", count, finite=False)
        profiles = self.matrix(f"{prefix}Profiles", 3 * count, len(levels))
        weights = self.matrix(f"{prefix}Weights", count, len(levels))
        terms = self.matrix(f"{prefix}CutTerms", -1, 4 + count)
        if not 0 <= top <= ceiling <= 1:
            raise self.damaged(f"{prefix}Limits")
        if np.any(ranges <= 0):
            raise self.damaged(f"{prefix}Ranges")
        archive = Archive(None if np.isnan(ratio) else ratio, top=top, ceiling=ceiling)
        archive.ranges, archive.gap = None if np.isnan(ranges).any() else ranges, self.number("gap")
        highest_levels, squares = np.zeros(len(levels)), np.zeros(len(terms))
        if self.version > 1:
            highest_levels = self.vector(f"{prefix}Reaches", len(levels))
            squares = self.vector(f"{prefix}CutSquares", len(terms))
            self._limits_and_optima(archive, prefix, count, len(levels))
        for p, (level, beyond) in enumerate(np.c_[levels, highest_levels].tolist()):
            profile = profiles[:, p].reshape(3, count)
            archive.points.append(Point(x[:, p].copy(), level, profile, weights[:, p], beyond))
        for number, row in enumerate(self.matrix(f"{prefix}Cuts", -1, 3, finite=False)):
            own = terms[terms[:, 0] == number]
            squared = squares[terms[:, 0] == number] > 0
            parts = own[:, 1], own[:, 2], own[:, 3], own[:, 4:]
            archive.cuts.append(Cut(float(row[0]), float(row[1]), *parts, bool(row[2]), squared))
        return archive

    def _limits_and_optima(self, archive: Archive, prefix: str, count: int, plans: int) -> None:
        edges = self.matrix(f"{prefix}Edges", -1, count)
        optima = self.vector(f"{prefix}Own", -1) - 1
        default = self.vector(f"{prefix}Home", 1, finite=False) - 1
        if len(edges) not in (0, count) or np.any(edges <= 0):
            raise self.damaged(f"{prefix}Edges")
        if not np.isin(np.r_[optima, default[~np.isnan(default)]], np.arange(plans)).all():
            raise self.damaged(f"{prefix}Own")
        archive.edges, archive.optima = edges if len(edges) else None, optima.astype(int).tolist()
        archive.default = None if np.isnan(default[0]) else int(default[0])


def recorded_files(stored: StoredFile) -> list[Path]:
    """The workspace where it was, or else beside the file, as after moving a whole folder."""
    files = []
    for recorded in stored.texts("workspace") or ["that was not read from a file"]:
        places = [Path(recorded), stored.path.parent / PureWindowsPath(recorded).name]
        found = next(filter(os.path.isfile, places), None)
        if found is None:
            raise InputError(
                f"{stored.path}: its workspace {recorded} is not there. Point to it with "
                "--workspace."
            )
        files.append(found)
    return files
