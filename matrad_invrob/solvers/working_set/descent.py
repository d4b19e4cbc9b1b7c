"""The interior-point method as a local search, for programs that need not be convex."""

from collections.abc import Iterator, Sequence

import numpy as np

from matrad_invrob.cores import solving
from matrad_invrob.program.model import Program
from matrad_invrob.program.products import Products
from matrad_invrob.solvers.backend import Status, Task
from matrad_invrob.solvers.interior.backend import InteriorPoint
from matrad_invrob.solvers.working_set.results import Accuracy
from matrad_invrob.solvers.working_set.selection import Hint, Selection
from matrad_invrob.solvers.working_set.solver import FIRST_BOX

_STEPS = 2  # between looks at the point


def descend(
    program: Program, level: float, accuracy: Accuracy, hints: Sequence[Hint] = ()
) -> Iterator[Products]:
    """Points on the way to a local minimum of the one objective. Nothing is proved of them."""
    selection = Selection(program, np.ones(1), level, hints, Products, {})
    restriction, backend, resume = selection.restriction, InteriorPoint(), False
    products = Products(restriction.x)
    while True:
        wanted = accuracy.at(program.values(products, level))
        task = Task(wanted, _STEPS, resume, np.inf)
        with solving():
            answer, resume = backend.solve(restriction.small_program(FIRST_BOX), task), True
        if answer.status is not Status.SOLVED:
            return
        restriction.take(answer)
        known = restriction.products
        yield (products := Products(restriction.x) if known is None else known)
        added = selection.price(restriction.reduced_costs()) if restriction.lacks_columns else 0
        added += selection.grow(products, wanted, answer.barrier)
        if not added and answer.feasible and answer.gap <= wanted:
            return
