"""A deliverable plan as an RT Plan with its leaves, or as an RT Ion Plan with its spots."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from pydicom import Dataset, uid

from matrad_invrob.arrays import Vector
from matrad_invrob.delivery.collimator import leaf_edges
from matrad_invrob.delivery.machine import Machine
from matrad_invrob.delivery.segments import ROUNDING_MM, Segments, parked
from matrad_invrob.dicom.writing.room import Angles, angles_of, isocentres
from matrad_invrob.dicom.writing.study import (
    MARK,
    Study,
    decimal,
    decimals,
    item,
    label,
    reference,
    uid_of,
)
from matrad_invrob.errors import InputError
from matrad_invrob.patient.beams import Beam
from matrad_invrob.patient.case import Case

NOMINAL = "The MU are nominal: no machine's calibration was given."
_IONS = {"helium": (4, 2), "carbon": (12, 6), "oxygen": (16, 8)}  # mass and atomic numbers


@dataclass(frozen=True, eq=False)
class PlanFile(ABC):
    """``units`` are the monitor units of each segment or spot, per fraction."""

    case: Case
    units: Vector
    machine: Machine | None
    is_calibrated: bool
    sop_class: ClassVar[str]
    beams_keyword: ClassVar[str]
    points_keyword: ClassVar[str]

    @abstractmethod
    def _units_of(self, number: int) -> Vector:
        """Those of one beam."""

    @abstractmethod
    def _beam(self, number: int, angles: Angles) -> tuple[Dataset, list[Dataset]]:
        """What is particular to its kind: of a beam, and of each control point."""

    def dataset(self, study: Study, drawn: Dataset, fractions: int, words: str) -> Dataset:
        """The file, with ``words`` as its description."""
        beams, metersets = [], []
        for number, centre in enumerate(isocentres(self.case)):
            if (total := self._units_of(number).sum()) > 0:
                beams.append(self._whole_beam(number, centre, study.position))
                metersets.append(item(ReferencedBeamNumber=number + 1, BeamMeterset=decimal(total)))
        if not beams:
            raise InputError("the plan has no beam with any monitor units.")
        words = f"{MARK}. {words} {'' if self.is_calibrated else NOMINAL}"
        series = uid_of(drawn.SOPInstanceUID, fractions, words, *(own.to_json() for own in beams))
        data = study.file(self.sop_class, "RTPLAN", series)
        group = item(
            FractionGroupNumber=1,
            NumberOfFractionsPlanned=fractions,
            NumberOfBeams=len(beams),
            NumberOfBrachyApplicationSetups=0,
            ReferencedBeamSequence=metersets,
        )
        data.update(
            item(
                RTPlanLabel="RESEARCH",
                RTPlanName=MARK,
                RTPlanDescription=label(words, 1024),
                RTPlanDate="",
                RTPlanTime="",
                PlanIntent="RESEARCH",
                ApprovalStatus="UNAPPROVED",
                RTPlanGeometry="PATIENT",
                ReferencedStructureSetSequence=[reference(drawn)],
                PatientSetupSequence=[item(PatientSetupNumber=1, PatientPosition=study.position)],
                FractionGroupSequence=[group],
                **{self.beams_keyword: beams},
            )
        )
        return data

    def _whole_beam(self, number: int, centre: Vector, position: str) -> Dataset:
        angles = angles_of(self.case.beams[number], position)
        data, points = self._beam(number, angles)
        for index, point in enumerate(points):
            point.ControlPointIndex = index
        still = "Gantry", "BeamLimitingDevice", "PatientSupport"
        points[0].update(
            item(
                GantryAngle=decimal(angles.gantry),
                PatientSupportAngle=decimal(angles.couch),
                IsocenterPosition=decimals(centre),
                **{f"{part}RotationDirection": "NONE" for part in still},
                **{
                    f"TableTop{way}Position": None
                    for way in ("Vertical", "Longitudinal", "Lateral")
                },
            )
        )
        data.update(
            item(
                BeamNumber=number + 1,
                BeamName=f"Beam {number + 1}",
                TreatmentMachineName=label(self.machine.name if self.machine else "Ideal", 16),
                PrimaryDosimeterUnit="MU",
                TreatmentDeliveryType="TREATMENT",
                ReferencedPatientSetupNumber=1,
                FinalCumulativeMetersetWeight=points[-1].CumulativeMetersetWeight,
                NumberOfControlPoints=len(points),
                **{f"NumberOf{part}": 0 for part in ("Wedges", "Compensators", "Boli", "Blocks")},
                **{self.points_keyword: points},
            )
        )
        return data


@dataclass(frozen=True, eq=False)
class LeafPlan(PlanFile):
    """Step and shoot: each segment is two control points with the same leaves."""

    segments: Segments
    sop_class = uid.RTPlanStorage
    beams_keyword, points_keyword = "BeamSequence", "ControlPointSequence"

    def _units_of(self, number: int) -> Vector:
        return self.units[self.segments.beam == number]

    def _beam(self, number: int, angles: Angles) -> tuple[Dataset, list[Dataset]]:
        beam, segments, units = self.case.beams[number], self.segments, self._units_of(number)
        widths = self.machine.segments.leaf_width_mm if self.machine else ()
        edges = leaf_edges(beam, widths, np.abs(segments.pair_z).max())
        pair, points = np.searchsorted(edges, segments.pair_z) - 1, []
        shares = np.r_[0.0, np.cumsum(units)] / units.sum()
        for order, own in enumerate(np.flatnonzero(segments.beam == number)):
            left, right = segments.left[:, own], segments.right[:, own]
            used = right - left > min(ROUNDING_MM, (right - left).max() / 2)
            tips = decimals(parked(pair[used], left[used], right[used], len(edges) - 1).flat)
            for share in shares[order : order + 2]:
                point = item(CumulativeMetersetWeight=decimal(share))
                point.BeamLimitingDevicePositionSequence = [_device("MLCX", LeafJawPositions=tips)]
                points.append(point)
        first, jaws = points[0], {"ASYMX": beam.x, "ASYMY": beam.z}
        for place, (kind, along) in enumerate(jaws.items()):
            ends = decimals([along.min() - beam.width / 2, along.max() + beam.width / 2])
            first.BeamLimitingDevicePositionSequence.insert(
                place, _device(kind, LeafJawPositions=ends)
            )
        first.BeamLimitingDeviceAngle = decimal(angles.collimator)
        first.TableTopEccentricAngle, first.TableTopEccentricRotationDirection = 0, "NONE"
        if beam.megavolts:
            first.NominalBeamEnergy = decimal(beam.megavolts)
        leaves = _device("MLCX", NumberOfLeafJawPairs=len(edges) - 1)
        leaves.LeafPositionBoundaries = decimals(edges)
        data = item(
            BeamType="DYNAMIC" if len(units) > 1 else "STATIC",
            RadiationType="PHOTON",
            SourceAxisDistance=decimal(beam.source_distance),
            BeamLimitingDeviceSequence=[
                *(_device(k, NumberOfLeafJawPairs=1) for k in jaws),
                leaves,
            ],
        )
        return data, points


def _device(kind: str, **elements: Any) -> Dataset:
    return item(RTBeamLimitingDeviceType=kind, **elements)


class SpotPlan(PlanFile):
    """Each energy layer is two control points, from the highest energy down."""

    sop_class = uid.RTIonPlanStorage
    beams_keyword, points_keyword = "IonBeamSequence", "IonControlPointSequence"

    def _units_of(self, number: int) -> Vector:
        return self.units[self.case.beams[number].columns]

    def _beam(self, number: int, angles: Angles) -> tuple[Dataset, list[Dataset]]:
        beam, units = self.case.beams[number], self._units_of(number)
        data = _particles(beam)
        # Spots are placed in the gantry's axes, which no collimator turns.
        places = (beam.x + 1j * beam.z) * np.exp(1j * np.radians(angles.collimator))
        water = 0 * units if beam.range_shifter is None else beam.range_shifter
        shifters, points, given = np.unique(water[(units > 0) & (water > 0)]), [], 0.0
        for thickness, energy in np.unique(
            np.c_[water, -np.asarray(beam.energy)][units > 0], axis=0
        ):
            own = (units > 0) & (water == thickness) & (beam.energy == -energy)
            weights = units[own].astype(np.float32).astype(float)
            for metersets in (weights, 0 * weights):
                point = item(
                    NominalBeamEnergy=decimal(-energy),
                    CumulativeMetersetWeight=decimal(given),
                    ScanSpotTuneID="RESEARCH",
                    NumberOfScanSpotPositions=len(weights),
                    ScanSpotPositionMap=places[own].round(9).view(float).tolist(),
                    ScanSpotMetersetWeights=metersets.tolist(),
                    NumberOfPaintings=1,
                )
                if len(shifters):
                    point.RangeShifterSettingsSequence = _shifter_settings(shifters, thickness)
                points.append(point)
                given += metersets.sum()
        points[0].update(
            item(
                BeamLimitingDeviceAngle=0,
                SnoutPosition=None,
                GantryPitchAngle=0.0,
                GantryPitchRotationDirection="NONE",
                **{f"TableTop{way}Angle": 0.0 for way in ("Pitch", "Roll")},
                **{f"TableTop{way}RotationDirection": "NONE" for way in ("Pitch", "Roll")},
            )
        )
        data.NumberOfRangeShifters = len(shifters)
        if len(shifters):
            data.RangeShifterSequence = [
                item(RangeShifterNumber=k, RangeShifterID=f"{mm:.4g} mm", RangeShifterType="BINARY")
                for k, mm in enumerate(shifters, 1)
            ]
        return data, points


def _particles(beam: Beam) -> Dataset:
    data = item(
        BeamType="STATIC",
        RadiationType="PROTON",
        ScanMode="MODULATED",
        ModulatedScanModeType="STATIONARY",
        VirtualSourceAxisDistances=[beam.source_distance] * 2,
        PatientSupportType="TABLE",
        NumberOfLateralSpreadingDevices=0,
        NumberOfRangeModulators=0,
    )
    if (kind := beam.modality.lower()) in _IONS:
        data.RadiationType, (data.RadiationMassNumber, charge) = "ION", _IONS[kind]
        data.RadiationAtomicNumber = data.RadiationChargeState = charge
    elif kind != "protons":
        raise InputError(f"DICOM has no plan for scanned {beam.modality}. Export the fluence plan.")
    return data


def _shifter_settings(shifters: Vector, thickness: float) -> list[Dataset]:
    return [
        item(
            ReferencedRangeShifterNumber=number,
            RangeShifterSetting="IN" if own == thickness else "OUT",
            RangeShifterWaterEquivalentThickness=float(own),
        )
        for number, own in enumerate(shifters, 1)
    ]
