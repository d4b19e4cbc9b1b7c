"""The one reader of the goals in ``cst``: which count, which lapse, and what must be said."""

from collections.abc import Callable, Collection, Sequence

import numpy as np

from matrad_invrob.errors import InputError, warn
from matrad_invrob.matrad.goals.classes import Goal, Keys, checked, kind_of
from matrad_invrob.patient.case import Anatomy, Structure
from matrad_invrob.patient.grids import structure_voxels
from matrad_invrob.protocol.model import Protocol


class Reader:
    """Reads structures under a protocol's settings. With the anatomy, it knows their grid."""

    def __init__(
        self, structures: Sequence[Structure], settings: Protocol, anatomy: Anatomy | None = None
    ) -> None:
        self.structures, self._grid, self._anatomy = structures, settings.grid, anatomy
        self.given = {key: getattr(settings, key) for key in settings.model_fields_set - {"goals"}}
        usual = "shared" if any(own._is_shared for own in structures) else "priority"
        self.by_priority = self.given.setdefault("overlap", usual) == "priority"
        self.refusals: list[str] = []  # of goals that must not be left out
        self._noted: dict[str, list[str]] = {}

    def read(self, take: Callable[[Goal], None]) -> None:
        """Hand each goal that matRad would count to ``take``, which may refuse it."""
        for structure in (s for s in self.structures if s.goals and not self._lapses(s)):
            for stored in structure.goals:
                try:
                    if not (goal := checked(structure, stored)):
                        why = f"the objective {kind_of(stored)} is not one of matRad's own, and"
                    elif goal.penalty == 0 and not goal.is_constraint:
                        why = f"{goal} has the penalty 0 and"
                    elif not goal.keys:
                        why = f"{goal} holds for every dose and"
                    else:
                        take(goal)
                        continue
                    self.note(structure, f"{why} is left out.")
                except InputError as error:
                    self.refusals.append(f'cst, "{structure.name}": {error}')

    def note(self, structure: Structure | None, note: str) -> None:
        """Keep a note on a structure, or on cst as a whole."""
        names = self._noted.setdefault(note, [])
        if structure is not None and structure.name not in names:
            names.append(structure.name)

    def lines(self) -> list[str]:
        """The notes, in the order in which they came. Structures with the same one share a line."""
        return [f"{', '.join(own)}: {note}" if own else note for note, own in self._noted.items()]

    def finish(self, has_goals: bool) -> None:
        """Raise what was refused, or else give the notes."""
        if self.refusals:
            raise InputError("\n".join(self.refusals))
        if not has_goals:
            raise InputError(
                " ".join(["cst has no objectives or constraints to use.", *self.lines()])
                + ' Give a protocol; "matrad-invrob inspect WORKSPACE --draft FILE" writes a start.'
            )
        for line in self.lines():
            warn(line)

    def claims(self, counted: Collection[str]) -> list[Keys]:
        """Bounds that ask for nothing, for the structures that only take voxels.

        In matRad any goal makes a structure take voxels from those of lower priority.
        """
        found, others = [], [s for s in self.structures if s.name in counted]
        for taker in (s for s in self.structures if s.goals and s.name not in counted):
            below = (s for s in others if s.priority > taker.priority)
            overlaps = any(np.isin(taker.voxels, s.voxels).any() for s in below)
            if overlaps and not self._is_lost(taker):
                found.append({"structure": taker.name, "min": 0.0})
        return found

    def _lapses(self, structure: Structure) -> bool:
        if structure.is_misspelt:
            why = "its type is not OAR, TARGET or EXTERNAL, in capitals"
        elif not structure.is_planned:
            why = f"its type is {structure.kind}"
        elif not len(structure.voxels):
            why = "it is empty"
        elif self._is_lost(structure):
            why = "no voxel of its own is left, after those of higher priority and on this grid"
        else:
            return False
        self.note(structure, f"{why}, so as in matRad the goals lapse.")
        return True

    def _is_lost(self, structure: Structure) -> bool:
        if self._anatomy is not None:
            voxels = structure_voxels(self._anatomy, structure.name, self._grid, self.by_priority)
            return not len(voxels)
        winners = [s.voxels for s in self.structures if s.goals and s.priority < structure.priority]
        if not (self.by_priority and 0 < structure.voxels.size <= sum(map(len, winners))):
            return False
        return bool(np.isin(structure.voxels, np.concatenate(winners)).all())
