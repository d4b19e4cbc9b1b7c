"""How well a dose fits each target, and the spots in it that a physicist would query."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from matrad_invrob.arrays import Indices, Mask, Vector
from matrad_invrob.goals.dvh import dose_at_volume
from matrad_invrob.goals.goal import prescribed_dose
from matrad_invrob.patient.margins import within_distance
from matrad_invrob.planning.hot_spot import place_in_words, position_of
from matrad_invrob.planning.resolved import ResolvedGoals
from matrad_invrob.planning.shown import counted_voxels, shown_names

_TREATED = 0.95  # of the prescription: the isodose that conformity is judged on, as in matRad
_COLD = 0.7495  # of the prescription; a plan at the implied floor of 75 % is not queried
_FAR_MM = 20.0


@dataclass(frozen=True, eq=False)
class Targets:
    """The targets of a protocol, or else of ``cst``. Doses are on the protocol's grid."""

    goals: ResolvedGoals

    @cached_property
    def voxels(self) -> dict[str, Indices]:
        """By name."""
        names = filter(self.goals.regions.is_target, shown_names(self.goals))
        return {name: counted_voxels(self.goals, name) for name in names}

    @cached_property
    def prescriptions(self) -> dict[str, float]:
        """As stated, or else the most that a target's goals ask. Some targets have none."""
        protocol, every = self.goals.protocol, (*self.goals.goals, *self.goals.missed)
        asked = {name: prescribed_dose(g for g in every if g.owner == name) for name in self.voxels}
        most, found = max(filter(None, asked.values()), default=0.0), {}
        for name, dose in asked.items():
            stated = [protocol._prescription_of(name)]
            stated += [own.prescription for own in protocol.constraints if own.structure == name]
            # The protocol's is that of the highest level.
            found[name] = next(
                filter(None, [*stated, dose == most and protocol.prescription, dose]), 0.0
            )
        return {name: dose for name, dose in found.items() if dose}

    def _union(self, names: list[str]) -> Mask:
        member = np.zeros(self.goals.regions.grid.size, bool)
        for name in names:
            member[self.voxels[name]] = True
        return member

    def figures(self, name: str, dose: Vector) -> dict[str, float]:
        """Doses in Gy and three indices. Those that need a prescription are NaN without one."""
        own, full = np.sort(dose[self.voxels[name]]), self.prescriptions.get(name, np.nan)
        low, median, high = (dose_at_volume(own, volume) for volume in (98, 50, 2))
        # The isodose of a lower level also encloses the boosts.
        inside = self._union([key for key, other in self.prescriptions.items() if other >= full])
        treated = dose >= _TREATED * full
        covered, volume, enclosed, at_half, at_full = (
            int(np.count_nonzero(mask))
            for mask in (treated & inside, inside, treated, dose >= full / 2, dose >= full)
        )
        return {
            "Prescription": full,
            "D98": low,
            "D50": median,
            "D2": high,
            "Coldest": float(own[0]),
            "CI": _ratio(covered**2, volume * max(enclosed, 1)),
            "HI": _ratio(high - low, median),
            "GI": _ratio(at_half, at_full),
        }

    def cold_spots(self, dose: Vector) -> Iterator[str]:
        """A warning for each target with a voxel far below its prescription."""
        goals, regions = self.goals, self.goals.regions
        for name, full in self.prescriptions.items():
            # Under the overlap rule, what an organ takes from a target is not meant to be covered.
            own = [g for g in (*goals.criteria, *goals.goals) if g.owner == name and g.wants_dose]
            is_whole = name in goals.protocol.targets or any(goal.whole for goal in own)
            voxels = np.intersect1d(self.voxels[name], goals.voxels(name, whole=is_whole), True)
            if len(cold := voxels[dose[voxels] < _COLD * full]):
                coldest = int(cold[dose[cold].argmin()])
                count = "1 voxel" if len(cold) == 1 else f"{len(cold):,} voxels"
                yield (
                    f"Cold spot: {name} has {count} under 75 % of {full:g} Gy, and falls to "
                    f"{dose[coldest]:.1f} Gy {place_in_words(position_of(coldest, regions.grid))}. "
                    f"Bound the min of {name} to remove it."
                )

    def stray_dose(self, dose: Vector) -> Iterator[str]:
        """A warning if the targets' dose also lies far from them."""
        if not self.prescriptions:
            return
        medians = (np.median(dose[self.voxels[name]]) for name in self.prescriptions)
        full, grid = max([*self.prescriptions.values(), *medians]), self.goals.regions.grid
        if not (stray := (dose > full) & ~(inside := self._union(list(self.voxels)))).any():
            return
        if len(far := np.flatnonzero(stray & ~within_distance(inside, grid, _FAR_MM))):
            voxel = int(far[dose[far].argmax()])
            yield (
                f"Stray dose: {dose[voxel]:.1f} Gy lies more than {_FAR_MM:g} mm from all targets, "
                f"{place_in_words(position_of(voxel, grid))}. A prescription under [targets], or a "
                "falloff, removes it."
            )


def _ratio(part: float, whole: float) -> float:
    return float(part / whole) if whole else np.nan
