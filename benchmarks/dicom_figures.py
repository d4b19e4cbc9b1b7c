"""Volumes and DVH figures of DICOM structures, beside figures that others state for them.

python benchmarks/dicom_figures.py stored FOLDER    the DVHs that are stored in its RT Dose
python benchmarks/dicom_figures.py solids FOLDER    the analytic solids of Nelms et al. 2015
python benchmarks/dicom_figures.py filling FOLDER   the time to fill its contours, beside matplotlib

docs/dicom.md names the folders.
"""

import argparse
import re
import shutil
import tempfile
import time
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pydicom
from matplotlib.path import Path as Outline
from measuring import print_row

from matrad_invrob import InvRobWarning, indicators
from matrad_invrob.arrays import Vector
from matrad_invrob.dicom.reading.contours import filled
from matrad_invrob.dicom.reading.folder import Folder
from matrad_invrob.matrad.session.patient import steps_of

_FIGURES = "Dmean", "D95", "D5"
_COLUMNS = "S", "V", "X", "Y"  # of the volume and those figures, in the solids' spreadsheet
_SOLIDS = "Sphere", "Cylinder", "RtCylinder", "Cone", "RtCone"


def _ours(path: Path) -> Iterator[tuple[str, Vector]]:
    """Each structure's volume in cc, and its figures in Gy."""
    folder = Folder(path)
    anatomy = folder.for_doses().anatomy
    dose, cc = folder.doses["dose"].on(anatomy.ct_grid), np.prod(steps_of(anatomy.ct_grid)) / 1000
    for own in anatomy.structures:
        figures = indicators(dose[own.voxels], [95, 5])
        yield own.name, np.array([cc * len(own.voxels), *map(figures.get, _FIGURES)])


def stored(path: Path) -> None:
    files = {own.Modality: own for own in map(pydicom.dcmread, path.glob("*.dcm"))}
    names = {roi.ROINumber: roi.ROIName for roi in files["RTSTRUCT"].StructureSetROISequence}
    ours = dict(_ours(path))
    print_row("Structure", "cc: ours, theirs", *(f"{key} (Gy)" for key in _FIGURES), head=True)
    for dvh in files["RTDOSE"].DVHSequence:
        widths, volumes = np.array(dvh.DVHData, float).reshape(-1, 2).T
        doses = (np.cumsum(widths) - widths) * float(dvh.DVHDoseScaling)
        mean = np.trapezoid(volumes, doses) / volumes[0]
        theirs = [volumes[0], mean, *np.interp([-0.95, -0.05], -volumes / volumes[0], doses)]
        if (name := names[dvh.DVHReferencedROISequence[0].ReferencedROINumber]) in ours:
            print_row(name, *(f"{a:.2f}, {b:.2f}" for a, b in zip(ours[name], theirs, strict=True)))


def _analytic(path: Path) -> dict[tuple[str, str], Vector]:
    """By solid and direction of the gradient."""
    with zipfile.ZipFile(next(path.glob("ANALYTICAL RESULTS/*.xlsx"))) as book:
        shared, sheet = (
            book.read(f"xl/{n}.xml").decode() for n in ("sharedStrings", "worksheets/sheet1")
        )
    words, found = [re.sub("<[^>]+>", "", own) for own in re.findall("<si>(.*?)</si>", shared)], {}
    for row in re.findall("<row.*?</row>", sheet):
        cells = re.findall(r'<c r="([A-Z]+)\d+"([^>/]*)><v>(.*?)</v>', row)
        own = {key: words[int(value)] if 't="s"' in kind else value for key, kind, value in cells}
        if re.fullmatch(r"[\d.]+", own.get("S", "")):
            figures = np.array([own[key] for key in _COLUMNS], float)
            found[own["A"], own["E"][2:4]] = figures / [1, 100, 100, 100]
    return found


def solids(path: Path) -> None:
    analytic = _analytic(path)
    print_row("Slices", "Volume: worst error (%)", *(f"{key} (Gy)" for key in _FIGURES), head=True)
    for mm in (1, 2, 3):
        errors = []
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(shutil.copytree(path / "CT" / f"{mm} mm CT", Path(scratch, "in")))
            for way, gradient in (("AP", "AntPost"), ("SI", "SupInf")):
                shutil.copy(
                    path / "DOSE GRIDS" / f"Linear_{gradient}_{mm}mm_Aligned.dcm", folder / "dose"
                )
                for name in (f"{solid}_{mm}0_0" for solid in _SOLIDS):
                    shutil.copy(path / "STRUCTURES" / f"{name}.dcm", folder / "structures")
                    ours, theirs = next(_ours(folder))[1], analytic[name, way]
                    errors.append(np.abs(ours - theirs) * [100 / theirs[0], 1, 1, 1])
        print_row(f"{mm} mm", *(f"{own:.2f}" for own in np.max(errors, axis=0)))


def filling(path: Path) -> None:
    folder = Folder(path)
    grid, drawn = folder.scan(None).anatomy.ct_grid, folder._drawn
    assert drawn is not None
    planes = [own for roi in drawn.rois for own in roi.planes.values()][::10]
    start = time.perf_counter()
    for contours in planes:
        filled(contours, grid.x, grid.y)
    middle = time.perf_counter()
    for points in (own for contours in planes for own in contours):
        x, y = (
            a[(a >= b.min()) & (a <= b.max())]
            for a, b in zip((grid.x, grid.y), points.T, strict=True)
        )
        Outline(points).contains_points(np.stack(np.meshgrid(x, y), -1).reshape(-1, 2))
    print(
        f"matplotlib takes {(time.perf_counter() - middle) / (middle - start):.0f} times as long."
    )


if __name__ == "__main__":
    kinds = {own.__name__: own for own in (stored, solids, filling)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=kinds)
    parser.add_argument("folder", type=Path)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", InvRobWarning)
    kinds[arguments.kind](arguments.folder)
