"""Dose-volume bounds made convex, by settling which voxels must keep the dose."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TypeAlias, TypeGuard

import numpy as np

from matrad_invrob.arrays import Mask, Vector
from matrad_invrob.program.function import Function
from matrad_invrob.program.products import Products
from matrad_invrob.program.reductions import Largest, Ranked
from matrad_invrob.program.reductions.base import lowest
from matrad_invrob.program.terms import Term

# For each dose-volume bound, by its number: scenarios x voxels, or one row for all scenarios.
VoxelSelection: TypeAlias = dict[int, Mask]

CHOSEN = "for the voxels chosen to keep the dose-volume goals"  # what a proof is limited to
_INSIDE_GY = 1e-6  # so that the figure keeps its limit although a row may miss by the tolerance


def is_ranked(function: Function) -> TypeGuard[Term]:
    """Whether a function needs a selection of voxels."""
    return isinstance(function, Term) and isinstance(function.reduction, Ranked)


def kept_count(term: Term) -> int:
    """How many voxels a selection needs."""
    assert isinstance(term.reduction, Ranked)
    return term.reduction.kept


def chosen(term: Term, products: Products, level: float, handicap: Vector | None = None) -> Mask:
    """For each perturbation, the voxels that a plan keeps best all the way up to a level.

    Each voxel's ``handicap`` is added to its miss.
    """
    count, nominal = kept_count(term), term.rows(products, 0.0)[0] - term.bound
    # At r = 0 any choice would do, so the next levels break the ties.
    rows = term.rows(products, max(level, 1e-9)) - term.limit(level)
    scores = np.maximum(np.maximum(rows, rows[0]), nominal)
    if handicap is not None:
        scores += handicap
    elif np.sum(nominal <= 0) >= count:
        scores[:, nominal > 0] = np.inf  # a choice that holds with no error comes first
    kept = np.zeros(scores.shape, bool)
    for own, score in zip(kept, scores, strict=True):
        own[lowest(score, count)] = True
    return kept


def convex_terms(term: Term, kept: Mask) -> Iterator[Term]:
    """Bounds on single voxels that ensure the term. The first perturbation holds on all of them."""
    plain = replace(term, reduction=Largest(), bound=term.bound - _INSIDE_GY, rivals=())
    if len(kept) == 1:
        perturbations = tuple(
            perturbation for side in term.sides for perturbation in side.perturbations
        )
        yield replace(plain, index=term.index[kept[0]], perturbations=perturbations)
        return
    for perturbation, own in zip(term.perturbations, [kept.any(axis=0), *kept[1:]], strict=True):
        yield replace(plain, index=term.index[own], perturbations=(perturbation,))
