"""The few rows of a problem that can matter in a mix of known plans.

A mix's row lies between the least and the most that it is in those plans. So a row whose most is
below another's least is never the largest, and one that never exceeds a threshold adds nothing to
an overdose. Leaving such rows out changes no figure.
"""

from dataclasses import replace
from functools import cache

import numpy as np

from matrad_invrob.arrays import Mask
from matrad_invrob.planning.problem import Problem
from matrad_invrob.program.products import Products
from matrad_invrob.program.reductions import RootMeanSquare
from matrad_invrob.program.reductions.largest import pick
from matrad_invrob.program.terms import Term, mapped

_FEW = 5000  # rows, which take less time than the calls that read them


class _Span:
    """The least and the most of each of a term's rows, over some plans and all levels."""

    def __init__(self, term: Term) -> None:
        self._term = term
        self._least, self._most = np.full(len(term), np.inf), np.full(len(term), -np.inf)

    def add(self, products: Products) -> None:
        term, (least, most) = self._term, self._term.row_limits(products)
        first, last = (
            term.limit(r) if term.is_rowwise else term.reduction.threshold for r in (0, 1)
        )
        np.minimum(self._least, least - first, out=self._least)
        np.maximum(self._most, most - np.minimum(first, last), out=self._most)

    def narrowed(self) -> Term:
        term = self._term
        kept: Mask = self._most >= (self._least.max() if term.is_rowwise else 0.0)
        kept[0] = True  # a term has at least one row
        own = np.flatnonzero(kept)
        if not term.is_rowwise:
            return replace(term, index=term.index[own])
        bound, tightening = pick(term.bound, own), pick(term.tightening, own)
        return replace(term, index=term.index[own], bound=bound, tightening=tightening)


class RowPruning:
    """A program and bounds with the problem's own figures for every mix of the added plans."""

    def __init__(self, problem: Problem) -> None:
        self._whole, self.program, self.bounds = problem, problem.program, problem.bound_functions
        self._spans: dict[Term, _Span] = {}

    def add(self, products: Products) -> None:
        """Take in one more plan."""
        whole, program = self._whole, self._whole.program

        @cache
        def narrow(term: Term) -> Term:
            if len(term) <= _FEW or not _is_decided_by_few(term):
                return term
            if term not in self._spans:
                self._spans[term] = _Span(term)
            self._spans[term].add(products)
            return self._spans[term].narrowed()

        self.program = replace(
            program,
            objectives=tuple(tuple(mapped(f, narrow) for f in own) for own in program.objectives),
            constraints=tuple(mapped(function, narrow) for function in program.constraints),
        )
        # The true figure of a dose-volume goal is read from all its rows.
        self.bounds = tuple(
            function if bound.dose_volume else mapped(function, narrow)
            for bound, function in zip(whole.bounds, whole.bound_functions, strict=True)
        )


def _is_decided_by_few(term: Term) -> bool:
    if term.is_rowwise or not term.is_convex:
        return term.is_convex and not term.rivals
    return isinstance(term.reduction, RootMeanSquare) and not term.reduction.signed
