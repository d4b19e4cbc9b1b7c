"""Other voxels for dose-volume bounds that a plan cannot keep on those that it has.

Choosing each plan's best voxels soon stalls, since those that hold the plan back all lie on their
bound, and so ahead of any that were let go. Their multipliers tell them apart. Here they count as
dose, by a random amount, and are remembered for a while, so that the search does not turn back.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from matrad_invrob.planning.convex import ConvexProblem
from matrad_invrob.planning.voxel_selection import chosen
from matrad_invrob.program.function import Function
from matrad_invrob.program.products import LinearisationPoint, Products
from matrad_invrob.program.proofs.minorants import Multipliers
from matrad_invrob.program.terms import Term

# Tuned on the cases of benchmarks/choices.py. Doses are shares of the highest in a bound.
_LEAST_DOSE, _MOST_DOSE = 0.015, 0.65  # that a bound's largest multiplier counts as
_MEMORY = 0.8  # of each multiplier, from one round to the next
_EFFORT, _MOST_ROUNDS = 8000, 300  # rounds times beamlets: among many voxels, each counts little
_CURVED = 10  # times the effort of a linear solve
_FEWEST_ROUNDS = 8  # that are worth beginning
_PATIENCE, _HOPELESS = 20, 0.02  # after so many rounds, a larger miss ends the search


class VoxelSwaps:
    """Yields convex problems to solve. After each, ``learn`` takes what its solve found."""

    def __init__(self, convex: ConvexProblem, share: float) -> None:
        """``share`` is that of the usual effort."""
        self._convex, self._random, self._least = convex, np.random.default_rng(0), np.inf
        self._remembered = {k: np.zeros(len(term)) for k, term in convex.ranked.items()}
        program = convex.problem.program
        rounds = share * min(_EFFORT / program.size, _MOST_ROUNDS) * bool(self._remembered)
        self._rounds = int(rounds / (_CURVED if program.is_curved else 1))

    def __iter__(self) -> Iterator[ConvexProblem]:
        for number in range(self._rounds if self._rounds >= _FEWEST_ROUNDS else 0):
            if number >= _PATIENCE and self._least > _HOPELESS * self._convex.problem.bound_dose:
                return
            yield self._convex

    def learn(
        self,
        products: Products,
        miss: float,
        parts: Sequence[Sequence[Function]],
        multipliers: Sequence[Multipliers],
    ) -> None:
        """Choose the next voxels, from a plan and the multipliers of each bound's parts."""
        convex, self._least, selection = self._convex, min(self._least, miss), {}
        assert convex.point is not None
        point = LinearisationPoint(products, convex.point.level)
        for number, term in convex.ranked.items():
            remembered, order = self._remembered[number], np.argsort(term.index)
            remembered *= _MEMORY
            for own in multipliers:
                if own.term in parts[number] and isinstance(own.term, Term):
                    voxels = own.term.index[own.positions]
                    np.add.at(
                        remembered, order[term.index.searchsorted(voxels, sorter=order)], own.values
                    )
            dose = _LEAST_DOSE * (_MOST_DOSE / _LEAST_DOSE) ** self._random.random()
            noise = self._random.lognormal(size=len(term))
            handicap = (
                dose * convex.problem.bound_dose * noise * remembered / (remembered.max() or 1.0)
            )
            selection[number] = chosen(term.with_convex_rows(point), *point, handicap)
        self._convex = replace(convex, point=point, selection=selection)
