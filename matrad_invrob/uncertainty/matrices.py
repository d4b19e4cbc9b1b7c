"""An interval for each entry of the dose matrix, as in the paper."""

from typing import Any, ClassVar

import numpy as np

from matrad_invrob.arrays import Sparse
from matrad_invrob.errors import InputError, suggestion
from matrad_invrob.patient.case import Case
from matrad_invrob.program.operators import Operator
from matrad_invrob.uncertainty.base import ErrorModel, Extremes, Settings
from matrad_invrob.values import Name

_ROUNDING = 1e-6  # of the largest entry: single precision may put a limit past the nominal value


class IntervalMatrices(ErrorModel):
    """``lower`` and ``upper`` name two matrices in the workspace, which enclose the dose."""

    keys: ClassVar[Settings] = {"lower": Name, "upper": Name}

    @classmethod
    def inputs(cls, case: Case, settings: Settings) -> list[Any]:
        found = (case.matrix_named(settings[key]) for key in cls.keys)
        return [part for m in found if m is not None for part in (m.indptr, m.indices, m.data)]

    def find_extremes(self) -> Extremes:
        names = {1: self.settings["upper"], -1: self.settings["lower"]}
        return {sign: [self._like(self._limit(name, sign))] for sign, name in names.items()}

    def _like(self, limit: Sparse) -> Operator:
        """Each entry of another quantity errs by the same share as that of the dose."""
        if self.factors[0] is (dose := self.case.dose):
            return self.operator([limit])
        shares = limit.multiply(dose.power(-1.0)).tocsr()
        return self.operator([own.multiply(shares).tocsr() for own in self.factors])

    def error_names(self, sign: int) -> list[str]:
        return [f"the {'upper' if sign > 0 else 'lower'} matrix"]

    def words(self, level: float) -> list[str]:
        return [f"{100 * level:.3g} % of each dose interval"]

    def _limit(self, name: str, sign: int) -> Sparse:
        matrix, dose, source = self.case.matrix_named(name), self.case.dose, self.source
        if matrix is None:
            raise InputError(
                f'{source}, uncertainty: the workspace has no sparse matrix "{name}" of the dose '
                f"matrix's size. {suggestion(name, self.case.matrices)}"
            )
        beyond = int(np.sum((sign * (dose - matrix)).data > _ROUNDING * dose.data.max(initial=0)))
        if beyond:
            side = "below" if sign > 0 else "above"
            raise InputError(
                f'{source}, uncertainty: {beyond} entries of "{name}" lie {side} the nominal dose. '
                "The lower and the upper matrix must enclose it, in physical Gy per fraction."
            )
        return matrix.maximum(dose) if sign > 0 else matrix.minimum(dose)
