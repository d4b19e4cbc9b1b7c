"""Why bounds cannot be met: the multipliers of the least loosening name the ones in conflict."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from matrad_invrob.arrays import Indices
from matrad_invrob.monitor import stage
from matrad_invrob.planning.convex import ConvexProblem
from matrad_invrob.program.model import Program
from matrad_invrob.program.proofs.minorants import Multipliers
from matrad_invrob.program.terms import Term
from matrad_invrob.solvers.working_set.results import Accuracy, Solution
from matrad_invrob.solvers.working_set.selection import Hint
from matrad_invrob.solvers.working_set.solver import Solver

_PRECISION, _ROUGH = 0.005, 0.1  # of a loosening that is stated, and of one that only names bounds
_MASS = 0.98  # of the multipliers, which the rows that are named must carry
_BEYOND = 0.002  # how far above the largest level the conflict is looked at


class _Conflict:
    """A set of bounds that cannot hold together at a level, though any fewer of them can."""

    def __init__(
        self,
        convex: ConvexProblem,
        level: float,
        solver: Solver,
        share: float,
        hints: Sequence[Hint] = (),
    ) -> None:
        problem, self.program = convex.problem, convex.separate_program
        self.problem, self.level, self.solver, self.share = problem, level, solver, share
        self.members = list(range(len(problem.bounds)))
        self.whole = self.solution = solver.loosen(self.program, level, hints, share)
        mass = dict.fromkeys(self.members, 0.0)
        for part in self._of_bounds(self.whole):
            mass[self.program.constraints.index(part.term)] += part.total
        self._try([number for number in self.members if mass[number] > 1e-3])
        for number in sorted(self.members, key=mass.__getitem__):
            rest = [other for other in self.members if other != number]
            # Upper bounds alone are met by no dose at all.
            if any(problem.bounds[other].guards(-1) for other in rest):
                self._try(rest)

    def _of_bounds(self, solution: Solution) -> list[Multipliers]:
        return [part for part in solution.multipliers if part.term in self.program.constraints]

    def _only(self, numbers: Sequence[int]) -> Program:
        kept = tuple(self.program.constraints[number] for number in numbers)
        return replace(self.program, constraints=kept)

    def _try(self, numbers: list[int]) -> None:
        if numbers and numbers != self.members:
            hints = [(self.solution.x, self.level)]
            solution = self.solver.loosen(self._only(numbers), self.level, hints, self.share)
            if solution.values[0] > self.program.tolerance:
                self.members, self.solution = numbers, solution

    def voxels(self) -> dict[int, Indices]:
        """For each bound on single voxels, those that carry the conflict."""
        parts = self._of_bounds(self.solution)
        parts = [part for part in parts if isinstance(part.term, Term) and part.term.is_rowwise]
        values = np.sort(np.concatenate([[0.0], *(part.values for part in parts)]))[::-1]
        least = values[np.searchsorted(np.cumsum(values), _MASS * values.sum())]
        found: dict[int, Indices] = {}
        for part in parts:
            number = self.program.constraints.index(part.term)
            if self.problem.bounds[number].measure.is_voxelwise and isinstance(part.term, Term):
                # Keep near-equal multipliers together, and at least one row of each bound.
                threshold = min(least / 2, part.values.max(initial=0.0) / 2)
                carrying = part.term.index[part.positions[part.values > threshold]]
                found[number] = np.union1d(found.get(number, carrying), carrying)
        return found

    def lines(self) -> list[str]:
        """One line for each bound, and one for voxels that lie under opposite bounds."""
        problem, voxels, lines = self.problem, self.voxels(), []
        for number in self.members:
            bound = problem.bounds[number]
            total = len(problem.regions.of(bound))
            count = f"{len(voxels[number])} of its " if number in voxels else "over its "
            lines.append(f"  {bound.label}, {count}{_voxels(total)} ({bound.place})")
        if -self.solution.cut.constant > 0.1 * abs(self.solution.values[0]):  # the weights bind
            lines.append("  the bound on the beamlet weights (max_weight, or dij.maxMU)")
        lows = [number for number in voxels if not problem.bounds[number].upper]
        for low, high in ((low, high) for low in lows for high in voxels if high not in lows):
            is_dose = not (problem.bounds[low].quantity or problem.bounds[high].quantity)
            if is_dose and (shared := len(np.intersect1d(voxels[low], voxels[high]))):
                names = dict.fromkeys(problem.bounds[number].structure for number in (low, high))
                lines.append(
                    f"Both bounds fall on the same {_voxels(shared)} of {' and '.join(names)}: at "
                    f"least {problem.bounds[low].dose:g} and at most {problem.bounds[high].dose:g} "
                    "Gy. A region with 'without' can take such voxels out of one of them."
                )
        return lines

    def loosening(self) -> Solution | None:
        """The least loosening of the members alone with which all bounds hold, if there is one."""
        if len(self.members) == len(self.program.constraints):
            return self.whole
        others = [n for n in range(len(self.program.constraints)) if n not in self.members]
        program = self._only(others).minimising(*self._only(self.members).constraints)
        accuracy, hints = Accuracy(program.tolerance, _PRECISION), [(self.whole.x, self.level)]
        return self.solver.solve(program, np.ones(1), self.level, accuracy, hints)


def explain_infeasible(convex: ConvexProblem, solver: Solver, level: float = 0.0) -> str:
    """Which bounds conflict at a level, on how many voxels, and what loosening mends that."""
    with stage("finding the bounds in conflict"):
        conflict = _Conflict(convex, level, solver, _PRECISION)
        mended = conflict.loosening()
    where = f" at r = {level:g}" if level else ", even at r = 0"
    head = f"no plan keeps all bounds{where}."
    if any(map(convex.problem.tangents.covers, convex.problem.bounds)):
        head = (
            f"no plan was found that keeps all bounds{where}. That is proved only {convex.scope}."
        )
    lines = [f"{head} These conflict:", *conflict.lines()]
    if mended is not None:
        lines.append(f"The least loosening that mends it is {_gray(mended)} on each of these.")
    else:
        lines.append(
            f"These need a loosening of {_gray(conflict.solution)} each, and other bounds conflict "
            f"too. The least loosening that mends everything is {_gray(conflict.whole)} on every "
            "bound."
        )
    return "\n".join(lines)


def conflicting(
    convex: ConvexProblem, solver: Solver, level: float, hints: Sequence[Hint] = ()
) -> list[str]:
    """A line for each of the bounds that conflict at a level."""
    return _Conflict(convex, level, solver, _ROUGH, hints).lines()


def explain_top(
    convex: ConvexProblem, top: float, ceiling: float, solver: Solver, hints: Sequence[Hint] = ()
) -> str:
    """Which bounds keep r from going above ``top``; ``ceiling`` is known to be infeasible."""
    with stage("finding the bounds that stop r"):
        lines = conflicting(convex, solver, min(1.0, ceiling + _BEYOND), hints)
    head = f"The largest feasible r is {top:.3g}" if top > 0 else "No r above 0 is feasible"
    problem = convex.problem
    is_exact = problem.has_convex_bounds and not any(map(problem.tangents.covers, problem.bounds))
    scope = "" if is_exact else f", {convex.scope}"
    return "\n".join([f"{head}{scope}. These bounds stop it:", *lines])


def _voxels(count: int) -> str:
    return f"{count} voxel{'s' * (count != 1)}"


def _gray(solution: Solution) -> str:
    """A loosening to three digits, rounded up so that it suffices."""
    amount = max(float(solution.values[0]), 1e-9)
    step = 10.0 ** (math.floor(math.log10(amount)) - 2)
    return f"{math.ceil(amount / step - 1e-9) * step:.3g} Gy"
