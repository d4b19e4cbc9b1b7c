"""The interior-point method's iterations on a program with curved rows.

Each curved row stands in the program as its tangent at the iterate, and adds its Hessian to the
Newton system. A step is cut short where the rows bend away from what that predicted.
"""

from dataclasses import replace

import numpy as np

from matrad_invrob.arrays import Vector, dot
from matrad_invrob.solvers.backend import Answer, CurvedAnswer, SmallProgram, Status
from matrad_invrob.solvers.interior.linearisation import USABLE, Hessian, Linearisation
from matrad_invrob.solvers.interior.run import COLD_INSIDE, Effort, Point, Run
from matrad_invrob.solvers.interior.smooth_terms import Tracked
from matrad_invrob.solvers.linalg.dense_rows import DenseRows

_CURVED_SHARE = 0.3  # of the barrier, against the variables': the rows need room to bend
_COLD_GAP, _HINTED_GAP = 0.5, 0.1  # of the cost at the start
# Of that cost. From further back, the barrier drives the weights to where more rows are missed.
_MOST_GAP = 3.0
_START_GAP = 0.01  # of the tangents' own gap there, since that cost may be about 0
_WORTH_A_RESTART = 3  # times the gap that the cost gave
_HINTED_INSIDE = 0.003  # of a variable's room
_LEAST_SIZE = 1e-4  # of its scale: a further variable that is at 0 counts as so large
_CONSTRAINT_SLACK = 0.3  # of its size, at the start
_BLUR = 0.2  # of the gap, that the softness of the smooth terms may add
_LAG = 0.3  # the gap is not aimed below this share of what bends and multipliers cost

# A step may lose this share of the gap, beyond nearly twice what the Hessian predicted.
_GRANTED, _PREDICTED = 0.1, 0.9
_BACKTRACKS = 12
_LEAST_CUT, _MOST_CUT = 0.7, 0.1  # what a step is multiplied by in one of them

# A product with the Hessian costs a pass over the dose matrix. Only the last steps, whose
# multipliers make the proof, need their systems solved well.
_FAR = Effort(3, 8, 2, correctors=1, error=1.0, must_converge=False)
_NEAR = Effort(3, 60, 6, correctors=1, error=0.2)
_NEAR_FROM = 15  # times the least gap: about one step away


class CurvedRun(Run):
    """The iterations on one program. Its own copy of that has the tangents as rows."""

    def __init__(self, lp: SmallProgram, last: Run | None) -> None:
        assert lp.curved is not None
        self.curved, first, count = lp.curved, len(lp.dense), len(lp.curved.limits)
        self.places = slice(first, first + count)
        self._further = slice(len(lp.curved.columns), len(lp.cost))
        self.terms = [Tracked(smooth, lp.curved.level) for smooth in lp.curved.terms]
        if isinstance(last, CurvedRun):
            self.terms, self.most_gap = last.terms, last.most_gap
        self.here: Linearisation | None = None
        self._unmended: float | None = None  # what is left of the first dual residual's worth
        self._lost, self._mismatch, self._last_gap = 0.0, 0.0, np.inf
        dense = DenseRows.of(np.r_[lp.dense.whole, np.zeros((count, len(lp.cost)))])
        bounds = np.insert(lp.bounds, first, np.zeros(count))
        ids = np.insert(lp.row_ids, first, -1 - np.arange(count))
        super().__init__(replace(lp, dense=dense, bounds=bounds, row_ids=ids), last)
        self.given = lp
        self._at(self.point.v)

    def size_up(self) -> None:
        super().size_up()
        self.sizes[self.places] = self.curved.sizes
        self.share[self.places] += _CURVED_SHARE * self.width / len(self.curved.limits)

    def _at(self, v: Vector) -> Linearisation:
        here = self.here
        if here is None or not np.array_equal(here.v, v[: self.width]):
            self._take(here := Linearisation(self.curved, self.terms, v[: self.width]))
        return here

    def _take(self, at: Linearisation) -> None:
        """Put the tangents at a new iterate into the program."""
        self.here = at
        for local, _, _ in at.placed:
            local.tracked.move_to(local)
        self.matrix.dense.replace(self.places, at.gradients)
        self.lp.bounds[self.places] = np.einsum("rj,j->r", at.gradients, at.v) - at.values

    def over(self, x: Vector) -> Vector:
        self._at(x)
        return super().over(x)

    def inside(self, x: Vector, share: float) -> Vector:
        inside = super().inside(x, share)
        inside[self._further] = x[self._further]  # a root may be far below its scale
        return inside

    def start(self) -> Point:
        """A point near the guess, at which each curved row has the multiplier that it is worth."""
        lp, is_hinted = self.lp, self.curved.is_hinted
        x = self.inside(lp.guess, _HINTED_INSIDE if is_hinted else COLD_INSIDE)
        cost = dot(np.abs(lp.cost), np.maximum(np.abs(x), _LEAST_SIZE * lp.scale)) or 1.0
        gap = (_HINTED_GAP if is_hinted else _COLD_GAP) * cost
        self.most_gap = _MOST_GAP * cost
        self.point = self._priced_at(x, gap)
        y = self.point.dual[: self.rows]
        excess = self.matrix.forward(self.point.v) - self.lp.bounds
        least = _START_GAP * super().gap(y, excess, self.cost + self.matrix.backward(y))
        if least > _WORTH_A_RESTART * gap:
            self.point = self._priced_at(x, least)
        for local, row, weight in self._at(self.point.v).placed:
            force = weight * self.point.dual[self.places][row]
            local.tracked.follow(1.0, local.positions, force * local.slope * local.shares, force)
        return self.point

    def _priced_at(self, x: Vector, gap: float) -> Point:
        rows, places, point = self.curved, self.places, self.centred_at(x, gap)
        products = gap / self.share.sum() * self.share[places]
        room, is_priced = -self._at(x).values, rows.worths > 0
        pad = np.where(is_priced, products / rows.worths, _CONSTRAINT_SLACK * rows.sizes)
        dual = products / (np.where(is_priced, np.maximum(room, 0.0), np.abs(room)) + pad)
        totals = np.bincount(rows.ceilings + 1, dual)[rows.ceilings + 1]
        dual = np.where(is_priced, dual * rows.worths / totals, dual)
        point.slack[places], point.dual[places] = products / dual, dual
        there, lifted = self._lifted(point)
        self._take(there)
        return lifted

    def _lifted(self, point: Point) -> tuple[Linearisation, Point]:
        """The rows at a point whose ceilings are raised to hold them, and that point."""
        places, further, y = self.places, self._further, point.dual[: len(self.lp.dense)]
        there = Linearisation(self.curved, self.terms, point.v[: self.width])
        columns, ceilings = self.lp.dense.whole[: places.start, further], self.curved.ceilings
        totals = (
            np.bincount(ceilings + 1, y[places], len(there.z) + 1)[1:] - y[: places.start] @ columns
        )
        there.lift(point.slack[places], y[places] / np.append(totals, 1.0)[ceilings])
        v, slack, lift = point.v.copy(), point.slack.copy(), there.z - point.v[further]
        v[further] = there.z
        slack[: places.start] -= columns @ lift
        slack[self.floors][further] += lift
        is_held = -there.values >= (1 - USABLE) * (1 - 1e-9) * slack[places]
        slack[places] = np.where(is_held, -there.values, slack[places])
        return there, Point(v, slack, point.dual)

    def iterate(self, accuracy: float, steps: int) -> Answer:
        # Asked again after it was done, it steps on: the proof has found reduced costs to mend.
        answer = super().iterate(min(accuracy, 0.9 * self._last_gap), steps)
        self._last_gap = answer.gap if answer.feasible and answer.gap <= accuracy else np.inf
        if answer.status is not Status.SOLVED:
            return answer
        here, duals = self._at(self.point.v), answer.duals[self.places]
        multipliers = [tracked.multipliers() for tracked in self.terms]
        curved = CurvedAnswer(duals, multipliers, duals @ here.x_gradients, here.products)
        return replace(answer, duals=np.delete(answer.duals, self.places), curved=curved)

    def gap(self, y: Vector, excess: Vector, reduced: Vector) -> float:
        """The tangents' own gap until a step is taken; then that of the terms' multipliers."""
        point, least = self.point, _LEAST_SIZE**2 * self.lp.scale[self._further]
        self.scale[self._further] = np.maximum(np.abs(point.v[self._further]), least)
        if self._unmended is None:
            self._unmended = super().gap(y, excess, reduced)
        missed = dot(y, np.abs(excess + point.slack[: self.rows]))
        self._mismatch = self._at(point.v).mismatch(y[self.places])
        return dot(point.slack, point.dual) + missed + self._unmended + self._mismatch

    def advance(self, least_gap: float) -> float:
        point, here = self.point, self._at(self.point.v)
        duals, gap = point.dual[self.places], dot(point.slack, point.dual)
        self.system.hessian = Hessian(here, duals)
        here.sharpen(duals, _BLUR * max(gap, least_gap))
        self.effort = _NEAR if gap < _NEAR_FROM * least_gap or not self.system.single else _FAR
        return super().advance(max(least_gap, _LAG * self._lost, _LAG * self._mismatch))

    def move(self, step: Point, primal: float, dual: float) -> float:
        point, places, rows = self.point, self.places, slice(self.rows)
        here, direction = self._at(point.v), step.v[: self.width]
        assert self.system.hessian is not None
        curvature = dot(direction, self.system.hessian.times(direction, self.system.single))
        curvature += dot(step.slack**2, point.dual / point.slack) / 2  # the barrier's own
        along = np.einsum("rj,j->r", here.gradients, direction)
        for remaining in reversed(range(_BACKTRACKS)):
            v, slack = point.v + primal * step.v, point.slack + primal * step.slack
            there, lifted = self._lifted(Point(v, slack, y := point.dual + dual * step.dual))
            # What the bends cost: the higher ceilings, the slack that they took, and the rest.
            missed = (
                there.values + lifted.slack[places] - (here.values + primal * along + slack[places])
            )
            self._lost = dot(self.cost, lifted.v - v) + dot(y[places], missed)
            self._lost += dot((y * slack)[rows], np.log(slack[rows] / lifted.slack[rows]))
            allowed = _PREDICTED * primal * curvature + _GRANTED * dot(point.slack, point.dual)
            if self._lost <= allowed or not remaining:
                break
            cut = np.nan_to_num(_PREDICTED * np.sqrt(allowed / self._lost))
            primal *= float(np.clip(cut, _MOST_CUT, _LEAST_CUT))
            dual = min(dual, primal)
        here.follow(direction, point.dual[places], step.dual[places], dual)
        self._unmended = (1 - dual) * (self._unmended or 0.0)
        point.v[:], point.slack[:], point.dual[:] = lifted.v, lifted.slack, y
        self._take(there)
        return max(primal, dual)
