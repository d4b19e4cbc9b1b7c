"""The same functions in other variables: x = M z."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from matrad_invrob.arrays import Indices, Mask, Matrix, Sparse, Vector
from matrad_invrob.program.function import Function
from matrad_invrob.program.operators import Operator, Stored
from matrad_invrob.program.proofs.minorants import Multipliers
from matrad_invrob.program.terms import Term


class Rewriting(ABC):
    """Carries functions over to other operators, and their multipliers back."""

    def __init__(self) -> None:
        self._operators: dict[Operator, Operator] = {}
        self._originals: dict[Function, Function] = {}

    @abstractmethod
    def _changed(self, inner: Operator) -> Operator:
        """What takes an operator's place."""

    def operator(self, inner: Operator) -> Operator:
        """The same, which is made only once."""
        if inner not in self._operators:
            self._operators[inner] = self._changed(inner)
        return self._operators[inner]

    def function(self, given: Function) -> Function:
        """The function of the other operators."""
        if isinstance(given, Term):
            result: Function = given.with_operators(self.operator)
        else:
            result = given.with_children(map(self.function, given.children))
        self._originals[result] = given
        return result

    def back(self, given: Multipliers) -> Multipliers:
        """The same multipliers, of the function as it was."""
        parts = tuple(tuple(map(self.back, part)) for part in given.parts)
        return replace(given, term=self._originals[given.term], parts=parts)


class Substitution(Rewriting):
    """Carries functions over to z. M has no negative entry.

    With ``stored``, each stored matrix is multiplied out, which pays where many rows are fetched.
    """

    def __init__(self, matrix: Sparse, stored: bool) -> None:
        super().__init__()
        self.matrix, self._stored = matrix, stored

    def _changed(self, inner: Operator) -> Operator:
        if isinstance(inner, Stored) and (self._stored or not inner.is_linear):
            return inner.times(self.matrix)
        return _Substituted(inner, self) if inner.is_linear else inner.with_inner(self.operator)


class _Substituted(Operator):
    def __init__(self, inner: Operator, substitution: Substitution) -> None:
        self._inner, self._substitution, self._matrix = inner, substitution, substitution.matrix
        self.shape = inner.shape[0], self._matrix.shape[1]

    def apply(self, x: Vector) -> Vector:
        return self._inner.apply(self._matrix @ x)

    def combine(self, weights: Sparse) -> Sparse:
        return self._inner.combine(weights) @ self._matrix

    def transpose(self, index: Indices, weights: Vector) -> Vector:
        return self._inner.transpose(index, weights) @ self._matrix

    def dense(self, index: Indices, factor: float) -> Matrix:
        return np.ascontiguousarray(self._inner.dense(index, factor) @ self._matrix)

    @property
    def lift(self) -> Callable[[Indices], Sparse] | None:
        return self._inner.lift

    @property
    def core(self) -> Operator:
        return self._substitution.operator(self._inner.core)

    def lifted(self, product: Vector) -> Vector:
        return self._inner.lifted(product)

    def lift_of_few(self, index: Indices) -> Sparse | None:
        return self._inner.lift_of_few(index)

    def needs(self, wanted: Mask) -> Mask:
        return self._inner.needs(wanted)

    @property
    def unsigned(self) -> Operator:
        return self._substitution.operator(self._inner.unsigned)
