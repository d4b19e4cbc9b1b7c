"""What a deliverable plan is made of, in words and as tiles to draw."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from matrad_invrob.arrays import Matrix, Vector
from matrad_invrob.delivery.segments import Figures, Segments
from matrad_invrob.study.plans.plan import Deliverable
from matrad_invrob.views.beam_maps import BeamMap, beam_maps

_SPOT = 0.7  # of the spacing, so that neighbours stay apart


class Tile(NamedTuple):
    """A segment or an energy layer, in the beam's eye view."""

    caption: str
    boxes: Matrix  # the openings or the spots, each as left, bottom, width and height in mm


def tiles(plan: Deliverable) -> list[tuple[BeamMap, list[Tile]]]:
    """For each beam, its segments or those of its layers that have a spot left."""
    maps = beam_maps(plan._problem.case)
    if plan.segments is None:
        return [(own, list(_layers(own, plan.w))) for own in maps]
    return [(own, list(_openings(own, plan.segments))) for own in maps]


def squares(x: Vector, z: Vector, side: float) -> Matrix:
    """Boxes around these centres."""
    return np.c_[x - side / 2, z - side / 2, np.full((len(x), 2), side)]


def _openings(own: BeamMap, segments: Segments) -> Iterator[Tile]:
    heights = segments._widths(own.beam)
    for number in np.flatnonzero(segments.beam == own.number):
        left, right = segments.left[:, number], segments.right[:, number]
        boxes = np.c_[left, segments.pair_z - heights / 2, right - left, heights]
        yield Tile(f"{segments.monitor_units[number]:.1f} MU", boxes[right > left])


def _layers(own: BeamMap, w: Vector) -> Iterator[Tile]:
    beam = own.beam
    for energy in own.energies[::-1]:
        if (used := (beam.energy == energy) & (w[beam.columns] > 0)).any():
            spots = squares(beam.x[used], beam.z[used], _SPOT * beam.width)
            yield Tile(f"{energy:.1f} MeV/u", spots)


def in_words(plan: Deliverable) -> str:
    """What the machine gets, and whether r was kept."""
    if (segments := plan.segments) is not None:
        made_of = (
            f"{len(segments)} segment{'s' * (len(segments) != 1)} with a total weight of "
            f"{segments.weight.sum():.2f}, or {segments.monitor_units.sum():.0f} MU per fraction."
        )
    else:
        spots = plan.spots
        assert spots is not None
        layers = f", in {spots.layers_used} of {spots.layers_planned} energy layers"
        made_of = f"{spots.used} of {spots.planned} spots{layers * bool(spots.layers_planned)}."
        made_of += f" It was made with a least weight of {spots.least_weight.min():.3g}."
    made_of += f" {limits_in_words(plan)}"
    if plan.r < plan.fluence.r:
        return f"{made_of} It holds only up to r = {plan.r:.3f}, not {plan.fluence.r:.3f}."
    return f"{made_of} It keeps the fluence plan's r = {plan.fluence.r:.3f}."


def limits_in_words(plan: Deliverable) -> str:
    """The figures that a machine puts limits on, and the machine."""
    units = plan.monitor_units[plan.monitor_units > 0]
    nominal = "" if plan._form.is_calibrated else " (nominal)"
    words = f"They have {units.min():.3g} to {units.max():.3g} MU{nominal}" if len(units) else ""
    if (segments := plan.segments) is not None and len(units):
        own = Figures.of(segments, plan._problem.case.beams)
        words += (
            f", gaps from {own.gap_mm.min():.1f} mm, areas from {own.area_cm2.min():.1f} cm2, and "
            f"{np.average(own.openings, weights=segments.weight):.1f} openings on average"
        )
    kept = f' That keeps the limits of the machine "{plan.machine.name}".' if plan.machine else ""
    return f"{words}.{kept}" if words else kept.strip()


def costs(plan: Deliverable) -> list[tuple[str, float, float, float]]:
    """Each objective: its name, the fluence plan's Gy, and what was given up in Gy and per cent."""
    figures = plan.fluence.objectives.tolist(), plan.cost.tolist(), (100 * plan.loss).tolist()
    return list(zip(plan.objective_names, *figures, strict=True))
