"""A step of the navigator's history, its plan, and what the user loses by the next step."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from matrad_invrob.pareto.navigation.sliders import Setting
from matrad_invrob.study.plans.plan import Deliverable, Plan
from matrad_invrob.views.navigator.mixes import CheckedMix, Mix
from matrad_invrob.views.navigator.stages import Stage


@dataclass(frozen=True, eq=False)
class State:
    """Where the sliders stand, and on which front."""

    stage: Stage
    setting: Setting
    relaxed: bool  # whether the sliders move on the relaxed front
    # Moves of one slider in a row all start from the same setting, so that going back undoes them.
    moved: int | None = None
    origin: Setting | None = None
    own: Plan | None = None  # made from the setting's mix and shown in its place; it is no mix

    def start_of(self, slider: int) -> Setting:
        """The setting that a move of this slider starts from."""
        return self.origin if self.moved == slider and self.origin else self.setting

    @property
    def delivered(self) -> Deliverable | None:
        """Its plan, if that is deliverable."""
        return self.own if isinstance(self.own, Deliverable) else None

    def mix(self) -> Mix:
        """Its plan."""
        if self.own is not None:
            return CheckedMix(self.own)
        shares = self.setting.shares
        level = self.stage.sliders[True].mixer.level_of(shares) if self.relaxed else None
        return Mix(self.stage.library, self.setting, level)

    def lifted_in(self, after: "State", names: Sequence[str], places: Sequence[int]) -> str:
        """In words, its locks and bounds that a later state lacks. Both are by slider."""
        old, new, lifted = self.setting, after.setting, []
        for name, k in zip(names, places, strict=True):
            lifted += [f"the lock on {name}"] * bool(old.locked[k] and not new.locked[k])
            is_lifted = np.isfinite(old.bounds[k]) and np.isinf(new.bounds[k])
            lifted += [f"the bound of {abs(old.bounds[k]):g} on {name}"] * bool(is_lifted)
        return f"That lifted {' and '.join(lifted)}, which this plan does not keep." * bool(lifted)

    def left_in(self, after: "State") -> str:
        """In words, that a later state has not its plan, if that was no mix."""
        if self.own is None or after.own is self.own or after.delivered:
            return ""
        if self.delivered is None:
            return "This is a mix of the front's plans again. Undo returns to the re-optimised one."
        made_of = "spots" if self.delivered.segments is None else "segments"
        return f"This is a fluence plan again. Undo brings the {made_of} back."
