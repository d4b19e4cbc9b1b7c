"""DICOM folders as scanners and planning systems write them, and a reader of plans by IEC 61217.

None of this uses the product.
"""

from itertools import pairwise

import numpy as np
import pydicom
from pydicom import Dataset, FileMetaDataset, uid

NAME, NUMBER = "Müllerstein^Agathe", "PX4711"
STUDY, FRAME = "1.2.3.1", "1.2.3.2"
X, Y, Z = -31.0 + 2.0 * np.arange(36), 100.5 + 1.5 * np.arange(40), -12.0 + 3.0 * np.arange(9)
# Along a row, and down a column.
ORIENTATIONS = {
    "HFS": (1, 0, 0, 0, 1, 0),
    "FFS": (-1, 0, 0, 0, 1, 0),
    "HFP": (-1, 0, 0, 0, -1, 0),
    "FFP": (1, 0, 0, 0, -1, 0),
    "HFDL": (0, -1, 0, 1, 0, 0),
    "HFDR": (0, 1, 0, -1, 0, 0),
    "FFDL": (0, 1, 0, 1, 0, 0),
    "FFDR": (0, -1, 0, -1, 0, 0),
}


def hounsfield(x, y, z):
    return 6 * x + 4 * (y - 100.5) + 10 * z


def gray(x, y, z):
    return 40 + 0.3 * x - 0.2 * (y - 100) + 0.5 * z


def cube(function, x=X, y=Y, z=Z):
    return function(*np.meshgrid(x, y, z))


def item(**elements):
    data = Dataset()
    data.update(elements)
    return data


def start(sop_class, modality, series, **more):
    data = item(
        SpecificCharacterSet="ISO_IR 100",
        SOPClassUID=sop_class,
        SOPInstanceUID=uid.generate_uid(),
        Modality=modality,
        PatientName=NAME,
        PatientID=NUMBER,
        PatientBirthDate="19500304",
        StudyInstanceUID=STUDY,
        SeriesInstanceUID=series,
        FrameOfReferenceUID=FRAME,
    )
    data.update(more)
    data.file_meta = FileMetaDataset(item(TransferSyntaxUID=uid.ImplicitVRLittleEndian))
    return data


def image(data, position, x, y, function, levels, kind):
    """Sets the pixels by the formula of PS3.3 C.7.6.2.1.1."""
    along = np.reshape(ORIENTATIONS[position], (2, 3))
    across, down = ((x, y)[np.abs(own).argmax()] for own in along)
    steps = np.diff(down[:2])[0], np.diff(across[:2])[0]
    signs = along.sum(axis=0)
    first = np.array([x[:: signs[0]][0], y[:: signs[1]][0], levels[0]])
    rows, columns = np.indices((len(down), len(across)))[..., None]
    places = first + along[0] * steps[1] * columns + along[1] * steps[0] * rows
    frames = np.array([function(places[..., 0], places[..., 1], z) for z in levels])
    data.ImagePositionPatient, data.ImageOrientationPatient = first.tolist(), along.ravel().tolist()
    data.PixelSpacing, (data.Rows, data.Columns) = list(steps), frames.shape[1:]
    data.SamplesPerPixel, data.PhotometricInterpretation = 1, "MONOCHROME2"
    data.BitsAllocated = data.BitsStored = 8 * np.dtype(kind).itemsize
    data.HighBit, data.PixelRepresentation = data.BitsStored - 1, 0
    data.PixelData = frames.round().astype(kind).tobytes()
    return data


def slices(z=Z, position="HFS", series="1.2.3.3", number=2, function=hounsfield):
    found = []
    for level in z:
        data = start(
            uid.CTImageStorage, "CT", series, SeriesNumber=number, PatientPosition=position
        )
        data.ImageType = ["ORIGINAL", "PRIMARY", "AXIAL"]
        data.RescaleSlope, data.RescaleIntercept = 0.5, -1000
        found.append(
            image(data, position, X, Y, lambda *at: 2 * function(*at) + 2000, [level], "<u2")
        )
    return found


def dose(position="HFS", share=1.0, absolute=False, **more):
    """On a grid of its own."""
    along = np.reshape(ORIENTATIONS[position], (2, 3))
    sign = np.cross(*along)[2]
    x, y, z = np.arange(-35.0, 45, 5), np.arange(96.0, 165, 4), np.arange(-15.0, 16, 5)[::sign]
    data = start(
        uid.RTDoseStorage, "RTDOSE", uid.generate_uid(), DoseUnits="GY", NumberOfFrames=len(z)
    )
    data.DoseSummationType, data.DoseType, data.DoseGridScaling = "PLAN", "PHYSICAL", 1e-5
    data.GridFrameOffsetVector = (z if absolute else sign * (z - z[0])).tolist()
    data.update(more)
    return image(data, position, x, y, lambda *at: 1e5 * share * gray(*at), z, "<u4")


def ring(x, y, radius, z, count=60):
    turn = np.linspace(0, 2 * np.pi, count, endpoint=False)
    return np.c_[x + radius * np.cos(turn), y + radius * np.sin(turn), np.full(count, z)]


def box(x0, x1, y0, y1, levels):
    return [np.array([[x0, y0, z], [x1, y0, z], [x1, y1, z], [x0, y1, z]]) for z in levels]


BODY = ("Outer", "EXTERNAL", box(-30, 38, 101, 158, Z))
TARGET = ("PTV", "PTV", box(-5.9, 9.9, 120.1, 130.9, Z[2:6]))


def structure_set(*rois, series="1.2.3.3", frame=FRAME):
    """Each is a name, a type and contours."""
    data = start(uid.RTStructureSetStorage, "RTSTRUCT", uid.generate_uid())
    study = item(RTReferencedSeriesSequence=[item(SeriesInstanceUID=series)])
    data.ReferencedFrameOfReferenceSequence = [
        item(FrameOfReferenceUID=frame, RTReferencedStudySequence=[study])
    ]
    data.StructureSetROISequence, data.ROIContourSequence, data.RTROIObservationsSequence = (
        [],
        [],
        [],
    )
    for number, (name, kind, contours) in enumerate(rois or (BODY, TARGET), 5):
        drawn = item(ReferencedROINumber=number, ROIDisplayColor=[255, 51, 0], ContourSequence=[])
        for points in contours:
            shape = "POINT" if len(points) == 1 else "CLOSED_PLANAR"
            flat = [f"{own:.4f}" for own in np.ravel(points)]
            drawn.ContourSequence.append(item(ContourGeometricType=shape, ContourData=flat))
        data.StructureSetROISequence.append(
            item(ROINumber=number, ROIName=name, ReferencedFrameOfReferenceUID=frame)
        )
        data.ROIContourSequence.insert(0, drawn)
        data.RTROIObservationsSequence.append(
            item(ReferencedROINumber=number, RTROIInterpretedType=kind)
        )
    return data


def write(folder, *files):
    """Under names that say nothing of their order."""
    folder.mkdir(exist_ok=True)
    for number, index in enumerate(np.random.default_rng(0).permutation(len(files))):
        name = f"{files[index].Modality}.{NUMBER}.{number}.dcm"
        files[index].save_as(folder / name, enforce_file_format=True)
    return folder


def read(folder):
    """By modality."""
    found = {}
    for data in map(pydicom.dcmread, sorted(folder.glob("*.dcm"))):
        found.setdefault(data.Modality, []).append(data)
    return found


def _about(axis, degrees):
    """Coordinates in a system that is turned by that angle, from those in its parent."""
    c, s = np.cos(np.radians(float(degrees))), np.sin(np.radians(float(degrees)))
    return np.array(
        [[c, 0, -s], [0, 1, 0], [s, 0, c]] if axis == "Y" else [[c, s, 0], [-s, c, 0], [0, 0, 1]]
    )


def in_the_head(point, position, places):
    """Patient coordinates as X, Y and Z of the collimator, under a first control point."""
    # The scanner's rows run to the right and its columns down, as seen from the foot of the table.
    right, down = np.reshape(ORIENTATIONS[position], (2, 3))
    table = np.array([right, np.cross(-down, right), -down])
    fixed = _about("Z", point.PatientSupportAngle).T @ table
    head = _about("Z", point.BeamLimitingDeviceAngle) @ _about("Y", point.GantryAngle) @ fixed
    return (places - np.array(point.IsocenterPosition, float)) @ head.T


def weights_of(plan, beamlets, width, mu_per_weight):
    """w from the leaves or spots. Each beamlet is its beam, its energy, and a point of its ray."""
    w, position = np.zeros(len(beamlets)), plan.PatientSetupSequence[0].PatientPosition
    units = {
        own.ReferencedBeamNumber: own.BeamMeterset
        for own in plan.FractionGroupSequence[0].ReferencedBeamSequence
    }
    for beam in plan.get("BeamSequence") or plan.IonBeamSequence:
        own = np.flatnonzero(beamlets[:, 0] == beam.BeamNumber)
        points = beam.get("ControlPointSequence") or beam.IonControlPointSequence
        distance = float(beam.get("SourceAxisDistance") or beam.VirtualSourceAxisDistances[0])
        seen = in_the_head(points[0], position, beamlets[own, 2:])
        x, y = seen[:, :2].T * distance / (distance - seen[:, 2])
        scale = units[beam.BeamNumber] / beam.FinalCumulativeMetersetWeight / mu_per_weight
        for point, following in pairwise(points):
            given = following.CumulativeMetersetWeight - point.CumulativeMetersetWeight
            if "ScanSpotPositionMap" in point:
                spots = np.reshape(point.ScanSpotPositionMap, (-1, 2))
                weights = np.atleast_1d(point.ScanSpotMetersetWeights)
                assert abs(weights.sum() - given) <= 1e-6 * beam.FinalCumulativeMetersetWeight
                is_there = np.hypot(x[:, None] - spots[:, 0], y[:, None] - spots[:, 1]) < 1e-3
                w[own] += (
                    scale
                    * (is_there @ weights)
                    * np.isclose(beamlets[own, 1], point.NominalBeamEnergy)
                )
            elif given:
                edges = np.array(beam.BeamLimitingDeviceSequence[-1].LeafPositionBoundaries, float)
                left, right = np.reshape(
                    point.BeamLimitingDevicePositionSequence[-1].LeafJawPositions, (2, -1)
                ).astype(float)
                shares = _shared(x, width, left, right) * _shared(y, width, edges[:-1], edges[1:])
                w[own] += scale * given * shares.sum(axis=1)
    return w


def _shared(centres, width, low, high):
    ends = np.minimum(centres[:, None] + width / 2, high) - np.maximum(
        centres[:, None] - width / 2, low
    )
    return np.maximum(ends, 0) / width
