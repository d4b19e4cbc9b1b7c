"""The setup and range errors that r = 1 stands for, in millimetres and in shares of patients."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy  # its parts are imported when they are first used

from matrad_invrob.errors import InputError

PATIENTS = 0.9  # the share that van Herk's margin is made for
_NONE = (0.0, 0.0, 0.0)


@dataclass(frozen=True)
class Ball:
    """At level r: any shift within r times an ellipsoid, with any range error up to r times its.

    The two parts of the range error go together, as in matRad. Triples are along x, y and z.
    """

    setup_mm: tuple[float, ...] = _NONE  # the ellipsoid's half axes
    range_percent: float = 0.0
    range_mm: float = 0.0
    # Standard deviations, if the protocol states those: of a patient's mean shift over the course,
    # and of the fractions about that mean, which blur the dose.
    systematic_mm: tuple[float, ...] = _NONE
    blur_mm: tuple[float, ...] = _NONE

    @classmethod
    def of(cls, settings: Mapping[str, Any], fractions: float) -> "Ball":
        """The errors that the keys of [uncertainty] state, for a course of so many fractions."""
        depth = settings["range_percent"] or 0.0, settings["range_mm"] or 0.0
        if not (settings["systematic_mm"] or settings["random_mm"]):
            return cls(settings["setup_mm"] or _NONE, *depth)
        systematic, random = (
            np.array(settings[k] or _NONE) for k in ("systematic_mm", "random_mm")
        )
        # The mean of a patient's random errors acts like a systematic one.
        systematic = np.hypot(systematic, random / math.sqrt(max(fractions, 1.0)))
        blur = random * math.sqrt(1 - 1 / max(fractions, 1.0))
        beyond = 1 - (settings["patients"] or PATIENTS)
        radius = math.sqrt(scipy.special.chdtri(np.count_nonzero(systematic), beyond))
        setup, systematic_mm, blur_mm = (
            tuple(own.tolist()) for own in (radius * systematic, systematic, blur)
        )
        return cls(setup, *depth, systematic_mm, blur_mm)

    @staticmethod
    def check(settings: Mapping[str, Any]) -> None:
        """Refuse keys that do not go together."""
        deviations = [key for key in ("systematic_mm", "random_mm") if settings[key]]
        if deviations and settings["setup_mm"]:
            raise InputError(
                f'give the radius "setup_mm" or the standard deviation "{deviations[0]}", but not '
                "both."
            )
        if settings["patients"] and not deviations:
            raise InputError('"patients" needs the standard deviation "systematic_mm".')

    @property
    def has_range(self) -> bool:
        """Whether there is a range error."""
        return bool(self.range_percent or self.range_mm)

    def share(self, level: float) -> float | None:
        """The share of patients whose shift a level covers; None without standard deviations."""
        if not (axes := int(np.count_nonzero(self.systematic_mm))):
            return None
        radius = level * max(self.setup_mm) / max(self.systematic_mm)
        return float(scipy.special.chdtr(axes, radius**2))
