"""The keys that say which quantity a goal is on, and what they make of the goal."""

import os
from dataclasses import replace
from typing import Annotated, Any, NamedTuple, TypeAlias, TypeVar

from pydantic import BeforeValidator

from matrad_invrob import values
from matrad_invrob.errors import InputError
from matrad_invrob.goals.goal import Bound, Goal
from matrad_invrob.goals.quantities import QUANTITIES, PhysicalDose, Quantity, WeightedDose
from matrad_invrob.goals.radiobiology import RBE_MODELS

Word: TypeAlias = Annotated[str, values.one_of(*QUANTITIES)]
DefaultWord: TypeAlias = Annotated[
    str, values.one_of("auto", "physical", "rbe_weighted", "effect", "bed", "eqd2")
]
Model: TypeAlias = Annotated[str, values.one_of(*RBE_MODELS)]
Beam: TypeAlias = Annotated[int, values.whole_number(1, 10_000)]
_Goal = TypeVar("_Goal", bound=Goal)


def _file(value: object) -> str:
    if not isinstance(value, str | os.PathLike) or not os.fspath(value).strip():
        raise InputError(
            "expected the name of a plan, of a file with a cube, or of a DICOM folder."
        )
    return str(os.fspath(value))


class Background(values.Table):
    """Dose that was given before: whatever ``compare`` takes, and in how many fractions."""

    dose: Annotated[str, BeforeValidator(_file)]
    fractions: Annotated[int, values.whole_number(1, 1000)] | None = None


class Defaults(NamedTuple):
    """Those of the keys, from the top of a protocol."""

    quantity: str = "auto"
    rbe_model: str | None = None
    alpha_beta: float | None = None

    @property
    def shown(self) -> Quantity:
        """The dose of DVHs, pictures and prescriptions."""
        if self.quantity == "physical":
            return PhysicalDose()
        return WeightedDose(self.rbe_model, self.alpha_beta if self.rbe_model else None)

    def of(self, table: Any) -> Quantity:
        """That of a goal's table."""
        word = table.quantity or self.quantity
        if word == "auto" or (word == "physical" and table.rbe_model and not table.quantity):
            word = WeightedDose.word
        if not (kind := QUANTITIES[word]).is_biological:
            for key in filter(lambda key: getattr(table, key), ("rbe_model", "alpha_beta")):
                raise InputError(f'"{key}" has no bearing on the {kind.name}. Leave it out.')
            if table.background and kind is not PhysicalDose:
                raise InputError(f'a background has no {kind.name}. Leave out "background".')
            return kind(beam=table.beam, background=table.background)
        model, ratio = table.rbe_model or self.rbe_model, table.alpha_beta or self.alpha_beta
        if kind is WeightedDose and not model:
            if table.alpha_beta:
                raise InputError('"alpha_beta" needs an rbe_model, or a quantity such as "eqd2".')
            ratio = None
        return kind(model, ratio, table.beam, table.background)

    def applied(self, table: Any, goal: _Goal) -> _Goal:
        """The goal on the table's quantity, with that in its label unless it is the shown dose."""
        try:
            quantity = self.of(table)
        except InputError as error:
            raise InputError(f"{goal.place}: {error}") from None
        if quantity == self.shown or not goal.measure.reads_dose:
            return goal
        if not (quantity.takes_any_goal or (isinstance(goal, Bound) and goal.measure.is_voxelwise)):
            raise InputError(
                f'{goal.place}: "let" takes only the bounds max and min. For other goals, use '
                'quantity = "let_x_dose".'
            )
        if isinstance(goal, Bound):
            quantity = quantity.for_bound(goal.dose, goal.upper)
        rest = goal.label.removeprefix(goal.structure).replace(" Gy", f" {quantity.unit}".rstrip())
        name = str(quantity)
        if replace(quantity, beam=None, background=False) == self.shown:
            name = name.replace(quantity.name, "dose")  # for photons, no RBE is meant
        return replace(goal, quantity=quantity, label=f"{goal.structure} {name}{rest}")
