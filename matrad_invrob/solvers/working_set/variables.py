"""The variables that a restricted program has beside x."""

from dataclasses import dataclass

from matrad_invrob.program.function import Function


@dataclass(eq=False)
class Variable:
    """The ceiling of some functions, a root, or the CVaR threshold of a tail."""

    value: float  # in the last answer
    size: float  # its order of magnitude
    worth: float | None = None  # about what a unit of it costs; None within a constraint
    cost: float = 0.0
    is_positive: bool = False
    above: tuple[Function, ...] = ()

    def __post_init__(self) -> None:
        self.first = self.value
