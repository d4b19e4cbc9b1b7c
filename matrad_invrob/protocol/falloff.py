"""Dose fall-off: a limit that steps down with the distance from some structures."""

from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import Annotated, ClassVar, Self

from pydantic import BeforeValidator, model_validator

from matrad_invrob import values
from matrad_invrob.errors import InputError
from matrad_invrob.goals.goal import Zone
from matrad_invrob.protocol.dose_volume import Scale, dose_of
from matrad_invrob.values import Table, listed


def _step_dose(value: object) -> float | str:
    if isinstance(value, str) and value.strip().endswith("%"):
        return f"{dose_of(value.strip(), Scale(100.0)):g}%"
    return values.finite_dose(value)


class Falloff(Table):
    """At most ``dose[k]`` beyond ``mm[k]`` from the structures in ``around``.

    Those are by default the protocol's targets. A dose in per cent is of each one's prescription.
    """

    spellings: ClassVar[Mapping[str, str]] = {"from": "around", "doses": "dose", "distance": "mm"}

    around: values.Names = ()
    mm: values.Lengths
    dose: Annotated[
        tuple[Annotated[float | str, BeforeValidator(_step_dose)], ...], BeforeValidator(listed)
    ]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.mm) != len(self.dose):
            raise InputError(
                f"{len(self.mm)} distances have {len(self.dose)} doses. Give one each."
            )
        if len({type(dose) for dose in self.dose}) > 1:
            raise InputError("give all doses in Gy, or all in per cent.")
        steps = pairwise(zip(self.mm, self._doses(100.0), strict=True))
        if any(far <= near or low > high for (near, high), (far, low) in steps):
            raise InputError("the distances must rise from step to step, and the doses must not.")
        return self

    def _doses(self, prescription: float | None) -> list[float]:
        return [dose_of(str(dose), Scale(prescription)) for dose in self.dose]

    def _zones(
        self, within: str | None, prescriptions: Mapping[str, float | None]
    ) -> Iterator[tuple[Zone, float]]:
        """Each step's zone and limit in Gy. Round a lower prescription, a zone comes nearer."""
        if not prescriptions:
            raise InputError('a fall-off needs "around", or a [targets] table, to be counted from.')
        doses = {name: self._doses(dose) for name, dose in prescriptions.items()}
        for limit in dict.fromkeys(map(max, zip(*doses.values(), strict=True))):
            away = (
                (name, next(mm for mm, dose in zip(self.mm, own, strict=True) if dose <= limit))
                for name, own in doses.items()
            )
            yield Zone(within, tuple(away)), limit
