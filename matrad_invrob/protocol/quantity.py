"""The keys that say which quantity a goal is on, and what they make of the goal."""

from dataclasses import replace
from typing import Annotated, Any, NamedTuple, TypeAlias, TypeVar

from matrad_invrob import values
from matrad_invrob.errors import InputError
from matrad_invrob.goals.goal import Bound, Goal
from matrad_invrob.goals.quantities import QUANTITIES, Let, PhysicalDose, Quantity, WeightedDose
from matrad_invrob.goals.radiobiology import RBE_MODELS

Word: TypeAlias = Annotated[str, values.one_of(*QUANTITIES)]
DefaultWord: TypeAlias = Annotated[
    str, values.one_of("auto", "physical", "rbe_weighted", "effect", "bed", "eqd2")
]
Model: TypeAlias = Annotated[str, values.one_of(*RBE_MODELS)]
Beam: TypeAlias = Annotated[int, values.whole_number(1, 10_000)]
KEYS = "quantity", "rbe_model", "alpha_beta", "beam"
_Goal = TypeVar("_Goal", bound=Goal)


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
            return kind(beam=table.beam)
        model, ratio = table.rbe_model or self.rbe_model, table.alpha_beta or self.alpha_beta
        if kind is WeightedDose and not model:
            if table.alpha_beta:
                raise InputError('"alpha_beta" needs an rbe_model, or a quantity such as "eqd2".')
            ratio = None
        return kind(model, ratio, table.beam)

    def applied(self, table: Any, goal: _Goal) -> _Goal:
        """The goal on the table's quantity, with that in its label unless it is the shown dose."""
        try:
            quantity = self.of(table)
        except InputError as error:
            raise InputError(f"{goal.place}: {error}") from None
        if quantity == self.shown or not goal.measure.reads_dose:
            return goal
        if isinstance(quantity, Let) and not (
            isinstance(goal, Bound) and goal.measure.is_voxelwise
        ):
            raise InputError(
                f'{goal.place}: "let" takes only the bounds max and min. For other goals, use '
                'quantity = "let_x_dose".'
            )
        if isinstance(goal, Bound):
            quantity = quantity.for_bound(goal.dose, goal.upper)
        rest = goal.label.removeprefix(goal.structure).replace(" Gy", f" {quantity.unit}".rstrip())
        return replace(goal, quantity=quantity, label=f"{goal.structure} {quantity}{rest}")
