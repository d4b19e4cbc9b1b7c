"""A protocol's goals with their voxels. They need the anatomy, and no dose matrix."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from matrad_invrob.arrays import Indices, Vector
from matrad_invrob.errors import InputError, suggestion, warn
from matrad_invrob.goals.goal import Axis, Bound, Goal, prescribed_dose
from matrad_invrob.goals.measures import Mean
from matrad_invrob.patient.case import Anatomy
from matrad_invrob.planning.regions import Regions
from matrad_invrob.planning.settlement import Obstacle, Settlement
from matrad_invrob.planning.unreached import mark_unreached
from matrad_invrob.protocol.dose_volume import Scale
from matrad_invrob.protocol.model import Protocol
from matrad_invrob.protocol.shape import implied_aims, implied_limits
from matrad_invrob.uncertainty.base import Reach

_MOST_AXES = 3  # of missed criteria: a front of more takes many minutes on a clinical case


class Idle(NamedTuple):
    """A bound of the protocol that asks nothing of this case."""

    bound: Bound
    is_skipped: bool  # its structure is missing; otherwise it holds for every dose


@dataclass(frozen=True, eq=False)
class ResolvedGoals:
    """The axes and the bounds of a protocol, whose names are spelt as in the anatomy.

    Once a sheet is settled, ``bounds`` lacks the criteria that were missed.
    """

    protocol: Protocol
    regions: Regions
    axes: tuple[Axis, ...]
    bounds: tuple[Bound, ...]
    criteria: tuple[Bound, ...] = field(default=(), kw_only=True)  # all bounds, missed or not
    idle: tuple[Idle, ...] = field(default=(), kw_only=True)
    limits: tuple[Bound, ...] = field(default=(), kw_only=True)  # those that [targets] implies
    aims: tuple[Goal, ...] = field(default=(), kw_only=True)  # likewise
    settlement: Settlement | None = field(default=None, kw_only=True)

    @staticmethod
    def resolve(
        anatomy: Anatomy, protocol: Protocol, reaches: Callable[[bool], Iterable[Reach]]
    ) -> "ResolvedGoals":
        """The goals, without the voxels that no dose ``reaches`` if the protocol says so."""
        written = ResolvedGoals(
            protocol, Regions(anatomy, protocol, ()), protocol.aims(), protocol.bounds()
        )
        targets = _present_targets(protocol, written.regions)
        limits = list(implied_limits(protocol.shape, targets)) if targets else []
        aims = list(implied_aims(protocol.shape, targets)) if targets else []
        goals = [*written.bounds, *(goal for axis in written.axes for goal in axis.goals)]
        regions = Regions(anatomy, protocol, goals, [*limits, *aims])
        skipped = _skipped(written.goals, regions, protocol)

        def counts(goal: Goal) -> bool:
            return goal.structure not in skipped and not (goal.zone and not len(regions.own(goal)))

        def cc(name: str, whole: bool) -> float:
            return Scale.cc if name in skipped else regions.cc(name, whole)

        regions.refuse_empty(list(filter(counts, written.goals)))
        axes = (
            replace(axis, goals=tuple(filter(counts, axis.goals))) for axis in protocol.aims(cc)
        )
        bounds = tuple(filter(counts, protocol.bounds(cc)))
        labels = {bound.label for bound in bounds}
        idle = (Idle(b, b.structure in skipped) for b in written.bounds if b.label not in labels)
        own = ResolvedGoals(
            protocol,
            regions,
            tuple(axis for axis in axes if axis.counted),
            bounds,
            idle=tuple(idle),
            limits=tuple(filter(counts, limits)),
            aims=tuple(filter(counts, aims)),
        )
        mark_unreached(regions, [*own.goals, *own.limits, *own.aims], protocol.unreachable, reaches)
        bounds = tuple(each for bound in bounds for each in own._by_contour(bound))
        return replace(own, bounds=bounds, criteria=bounds)

    def settled(self, settlement: Settlement | None) -> Self:
        """The goals of a sheet once it is known what it misses, which may give it its axes."""
        if settlement is None or not self.protocol._is_sheet:
            return self
        kept = tuple(b for k, b in enumerate(self.criteria) if k not in settlement.missed)
        own = replace(self, bounds=kept, settlement=settlement)
        return own if self.protocol.objectives else replace(own, axes=own._derived_axes())

    def _derived_axes(self) -> tuple[Axis, ...]:
        """The figures of the first criteria that were missed or, with none, the organs' dose."""
        axes: dict[str, Axis] = {}
        for bound in sorted(self.missed, key=lambda bound: bound.rank or 0):
            is_dose = bound.is_as_written and bound.dose_volume and bound.dose_volume.letter == "D"
            if bound.quantity and not bound.quantity.takes_any_goal:
                continue
            of = f"{bound.structure} {bound.quantity}" if bound.quantity else bound.structure
            label = f"{of} {bound.dose_volume if is_dose else bound.measure}"
            goal = Goal(bound.structure, bound.measure, bound.upper, label, bound.place)
            goal = replace(goal, whole=bound.whole, zone=bound.zone, quantity=bound.quantity)
            axes.setdefault(label, Axis(label, (goal,)))
        means = {
            bound.structure: Goal(
                bound.structure,
                Mean(),
                True,
                f"{bound.structure} mean",
                bound.place,
                whole=bound.whole,
                zone=bound.zone,
            )
            for bound in self.on_organs
        }
        if axes or not means:
            return tuple(axes.values())[:_MOST_AXES]
        first, *others = means.values()
        return (Axis("Organs mean" if others else first.label, (first, *others), bool(others)),)

    @property
    def missed(self) -> list[Bound]:
        """The criteria that were given up."""
        return [self.criteria[number] for number in sorted(self.obstacles)]

    @property
    def obstacles(self) -> Mapping[int, Obstacle]:
        """Why each of those was, by its position."""
        return self.settlement.missed if self.settlement else {}

    @property
    def _own_criteria(self) -> tuple[Bound, ...]:
        return self.criteria[: self.settlement.count] if self.settlement else self.criteria

    @property
    def on_organs(self) -> list[Bound]:
        """The sheet's own criteria that spare an organ."""
        return list(filter(self.spares, self._own_criteria))

    def spares(self, bound: Bound) -> bool:
        """Whether it limits the dose to an organ, where less is always better."""
        name, is_limit = bound.structure, bound.guards(1) and not bound.guards(-1)
        is_wanted = any(
            other.structure == name and other.wants_dose for other in self._own_criteria
        )
        return is_limit and not (is_wanted or bound.is_void or self.regions.is_target(name))

    def _by_contour(self, bound: Bound) -> list[Bound]:
        """A dose-volume bound on a structure that moves has a volume and voxels in each phase."""
        if not bound.dose_volume or bound.measure.is_voxelwise or bound.nominal:
            return [bound]
        moved = self.regions.moved(bound)
        found = [replace(bound, contour=0) if moved else bound]
        for number, phase in enumerate(moved, start=1):
            label = f"{bound.label} in CT phase {phase + 1}"
            for own in self.protocol.bounds(partial(self._cc_in, phase)):
                if (own.place, own.label) == (bound.place, bound.label):
                    found.append(replace(own, label=label, contour=number))
        return found

    def _cc_in(self, phase: int, name: str, whole: bool) -> float:
        return self.regions.phases[phase].cc(name, whole) or self.regions.cc(name, whole)

    def voxels(self, name: str, grid: str | None = None, whole: bool = False) -> Indices:
        """As ``Regions.voxels``."""
        return self.regions.voxels(name, grid, whole)

    @property
    def goals(self) -> list[Goal]:
        """The bounds, and then all that the axes are made of."""
        return [*self.bounds, *(goal for axis in self.axes for goal in axis.counted)]

    @property
    def signs(self) -> Vector:
        """What turns each axis into a value that is minimised."""
        return np.array([1.0 if axis.minimize else -1.0 for axis in self.axes])

    @property
    def moves(self) -> bool:
        """Whether the voxels of some goal differ between the errors."""
        return any(map(self.regions.moved, self.goals))

    @property
    def prescription(self) -> float | None:
        """What 100 % of the dose stands for: as stated, or else the most that a goal asks."""
        return self.stated_prescription or prescribed_dose([*self.goals, *self.missed])

    @property
    def stated_prescription(self) -> float:
        """The highest in the protocol; 0 if it has none."""
        stated = [self.protocol.prescription, *(c.prescription for c in self.protocol.constraints)]
        return max(dose or 0.0 for dose in (*stated, *self.protocol.targets.values()))

    @property
    def has_penalties(self) -> bool:
        """Whether the axes are the parts of one sum, as matRad's objectives are."""
        is_own = bool(self.protocol.objectives)
        return is_own and any(a.is_sum or a.is_root or a.has_penalty for a in self.axes)


def _present_targets(protocol: Protocol, regions: Regions) -> dict[str, float]:
    empty = [name for name in protocol.targets if not len(regions.voxels(name, whole=True))]
    if empty and (protocol.missing != "skip" or len(empty) == len(protocol.targets)):
        raise InputError(f'{protocol.source}, targets: "{empty[0]}" has no voxels.')
    return {name: dose for name, dose in protocol.targets.items() if name not in empty}


def _skipped(goals: list[Goal], regions: Regions, protocol: Protocol) -> set[str]:
    """The structures of these goals that the case lacks, if the protocol allows that."""
    lacking = [g for g in goals if protocol.missing == "skip" and not len(regions.own(g))]
    lacking = [g for g in lacking if not (g.zone and len(regions.voxels(g.owner or "")))]
    if names := list(dict.fromkeys(goal.owner or "" for goal in lacking)):
        used = {*protocol.targets, *(goal.owner for goal in goals)}
        others = [own.name for own in regions.anatomy.structures if own.name not in used]
        hints = (
            (name, suggestion(name[:200], others)) for name in filter(regions.is_absent, names)
        )
        typos = "".join(f" For {name}: {hint}" for name, hint in hints if hint.endswith("?"))
        found = f"The case has no voxels of {', '.join(names)}"
        warn(f'{found}, so those goals are skipped (missing = "skip").{typos}')
    return {goal.structure for goal in lacking}
