"""A delivery's two forms, leaves and spots: their monitor units, their faults, what is stored."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from matrad_invrob.arrays import Vector
from matrad_invrob.delivery.machine import Machine
from matrad_invrob.delivery.segments import Segments, faults
from matrad_invrob.delivery.spots import Spots, spot_calibration, stated_calibration
from matrad_invrob.patient.case import Case


@dataclass(frozen=True, eq=False)
class Form(ABC):
    """How a plan of a case is given on a machine."""

    case: Case
    machine: Machine | None

    @property
    @abstractmethod
    def monitor_units(self) -> Vector:
        """Per fraction."""

    @property
    @abstractmethod
    def is_calibrated(self) -> bool:
        """Whether the monitor units are a machine's, and not nominal."""

    @abstractmethod
    def faults(self, machine: Machine) -> list[str]:
        """The limits of a machine that it breaks."""

    @abstractmethod
    def variables(self) -> dict[str, Any]:
        """Those of its plan's file."""


@dataclass(frozen=True, eq=False)
class LeafForm(Form):
    """Step-and-shoot segments."""

    segments: Segments

    @property
    def monitor_units(self) -> Vector:
        return self.segments.monitor_units

    @property
    def is_calibrated(self) -> bool:
        return bool(self.machine and self.machine.mu_per_weight)

    def faults(self, machine: Machine) -> list[str]:
        return list(faults(self.segments, self.case.beams, machine.segments))

    def variables(self) -> dict[str, Any]:
        own = self.segments
        variables: dict[str, Any] = {
            "segmentBeam": own.beam + 1.0,
            "segmentWeight": own.weight,
            "segmentMU": own.monitor_units,
            "muPerWeight": own.mu_per_weight,
            "leafPairZ": own.pair_z[:, None],
            "leftLeaf": own.left,
            "rightLeaf": own.right,
        }
        if own.pair_width is not None:
            variables["leafPairWidth"] = own.pair_width[:, None]
        return variables | ({"leafTransmission": own.transmission} if own.transmission else {})


@dataclass(frozen=True, eq=False)
class SpotForm(Form):
    """Scanned spots."""

    spots: Spots
    w: Vector

    @property
    def monitor_units(self) -> Vector:
        return self.w * spot_calibration(self.case, self.machine)

    @property
    def is_calibrated(self) -> bool:
        return bool(stated_calibration(self.machine))

    def faults(self, machine: Machine) -> list[str]:
        limits, units = machine.spots, self.monitor_units[self.w > 0]
        nearest = np.clip(units, limits.min_mu or 0.0, limits.max_mu or np.inf)
        wrong = units[~np.isclose(units, nearest, 1e-9, 0)]
        return [f"a spot of {own:.3g} MU" for own in wrong[:1]]

    def variables(self) -> dict[str, Any]:
        least = self.spots.least_weight
        return {"spotMU": self.monitor_units[:, None], "leastSpotWeight": least[:, None]}
