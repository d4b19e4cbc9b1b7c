"""Setup errors in any direction and of any size up to a limit, together with range errors."""

from typing import ClassVar

from matrad_invrob import values
from matrad_invrob.errors import InputError
from matrad_invrob.program.operators import Operator
from matrad_invrob.uncertainty.ball import Ball
from matrad_invrob.uncertainty.base import ErrorModel, Settings
from matrad_invrob.uncertainty.shifts import ShiftSizes


class SetupErrors(ErrorModel):
    """``setup_mm``, or the standard deviations in its place, and the range errors."""

    keys: ClassVar[Settings] = {
        **dict.fromkeys(("setup_mm", "systematic_mm", "random_mm"), ShiftSizes),
        "range_percent": values.RangePercent,
        "range_mm": values.Length,
        "patients": values.Patients,
    }
    is_geometric = True

    @classmethod
    def is_asked(cls, settings: Settings) -> bool:
        return any(map(settings.get, cls.keys))

    @classmethod
    def check(cls, settings: Settings) -> None:
        Ball.check(settings)

    @classmethod
    def ball(cls, settings: Settings, fractions: float) -> Ball:
        return Ball.of(settings, fractions)

    def errors(self) -> list[Operator]:
        raise InputError(f"{self.source}: these errors can be evaluated, but not yet planned for.")
