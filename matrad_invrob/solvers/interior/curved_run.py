"""The interior-point method's iterations on a program with curved rows.

Each curved row stands in the program as its tangent at the iterate, and adds its Hessian to the
Newton system. A step is cut short where the rows bend away from what that predicted.
"""

from dataclasses import replace

import numpy as np

from matrad_invrob.arrays import Vector, dot
from matrad_invrob.solvers.backend import Answer, CurvedAnswer, SmallProgram, Status
from matrad_invrob.solvers.interior.linearisation import Hessian, Linearisation
from matrad_invrob.solvers.interior.run import COLD_INSIDE, Effort, Point, Run
from matrad_invrob.solvers.interior.smooth_terms import Tracked

_CURVED_SHARE = 0.3  # of the barrier, against the variables': the rows need room to bend
_COLD_GAP, _HINTED_GAP = 0.5, 0.1  # of the cost at the start
_HINTED_INSIDE = 0.003  # of a variable's room
_LEAST_SIZE = 1e-4  # of its scale: a further variable that is at 0 counts as so large
_CONSTRAINT_SLACK = 0.3  # of its size, at the start
_BLUR = 0.2  # of the gap, that the softness of the smooth terms may add
_LAG = 0.3  # the gap is not aimed below this share of what the last step lost to the bends

# A step may lose this share of the gap, beyond nearly twice what the Hessian predicted.
_GRANTED, _PREDICTED = 0.5, 0.9
_BACKTRACKS = 12
_LEAST_CUT, _MOST_CUT = 0.7, 0.1  # what a step is multiplied by in one of them

# A product with the Hessian costs a pass over the dose matrix. Only the last steps, whose
# multipliers make the proof, need their systems solved well.
_FAR = Effort(3, 8, 2, correctors=1, error=1.0, must_converge=False)
_NEAR = Effort(3, 60, 6, correctors=1, error=0.2)
_NEAR_FROM = 15  # times the least gap: about one step away


class CurvedRun(Run):
    """The iterations on one program."""

    def __init__(self, lp: SmallProgram, last: Run | None) -> None:
        assert lp.curved is not None
        self.curved, first, count = lp.curved, len(lp.dense), len(lp.curved.limits)
        self.places, self._further = (
            slice(first, first + count),
            slice(len(lp.curved.columns), len(lp.cost)),
        )
        self.terms: list[Tracked] = (
            last.terms
            if isinstance(last, CurvedRun)
            else [Tracked(smooth, lp.curved.level) for smooth in lp.curved.terms]
        )
        # Rows under one ceiling share its worth. Each constraint is a family of its own.
        heads = np.where(lp.curved.ceilings < 0, -1 - np.arange(count), lp.curved.ceilings)
        self.families = np.unique(heads, return_inverse=True)[1]
        self.here: Linearisation | None = None
        tangents = replace(
            lp,
            dense=np.r_[lp.dense, np.zeros((count, len(lp.cost)))],
            bounds=np.insert(lp.bounds, first, np.zeros(count)),
            row_ids=np.insert(lp.row_ids, first, -1 - np.arange(count)),
        )
        super().__init__(tangents, last)
        self.given = lp
        self._at(self.point.v)
        self._unmended: float | None = None  # what is left of the first dual residual's worth
        self._lost, self._is_done, self._must_step = 0.0, False, False

    def size_up(self) -> None:
        super().size_up()
        places = self.places
        self.sizes[places] = self.curved.sizes
        self.share[places] += _CURVED_SHARE * self.width / len(self.curved.limits)

    def _at(self, v: Vector) -> Linearisation:
        here = self.here
        if here is None or not np.array_equal(here.v, v[: self.width]):
            self._take(here := Linearisation(self.curved, self.terms, v[: self.width]))
        return here

    def _take(self, linearisation: Linearisation) -> None:
        """Put the tangents at a new iterate into the program."""
        self.here = linearisation
        for local, _, _ in linearisation.placed:
            local.tracked.move_to(local)
        self.matrix.dense.replace(self.places, linearisation.gradients)
        along = np.einsum("rj,j->r", linearisation.gradients, linearisation.v)
        self.lp.bounds[self.places] = along - linearisation.values

    def over(self, x: Vector) -> Vector:
        self._at(x)
        return super().over(x)

    def inside(self, x: Vector, share: float) -> Vector:
        inside = super().inside(x, share)
        inside[self._further] = x[self._further]  # a root may be far below its scale
        return inside

    def start(self) -> Point:
        """A point near the guess, at which each curved row has the multiplier that it is worth."""
        lp, curves, places = self.lp, self.curved, self.places
        x = self.inside(lp.guess, _HINTED_INSIDE if curves.is_hinted else COLD_INSIDE)
        cost = dot(np.abs(lp.cost), np.maximum(np.abs(x), _LEAST_SIZE * lp.scale)) or 1.0
        gap = (_HINTED_GAP if curves.is_hinted else _COLD_GAP) * cost
        point = self.centred_at(x, gap)
        products = gap / self.share.sum() * self.share[places]
        room, is_priced = -self._at(x).values, curves.worths > 0
        pad = np.where(is_priced, products / curves.worths, _CONSTRAINT_SLACK * curves.sizes)
        dual = products / (np.where(is_priced, np.maximum(room, 0.0), np.abs(room)) + pad)
        totals = np.bincount(self.families, dual)[self.families]
        dual = np.where(is_priced, dual * curves.worths / totals, dual)
        point.slack[places], point.dual[places] = products / dual, dual
        return point

    def iterate(self, accuracy: float, steps: int) -> Answer:
        # Asked again after it was done: the proof found reduced costs that a centring step mends.
        self._must_step = self._is_done
        answer = super().iterate(accuracy, steps)
        self._is_done = answer.feasible and answer.gap <= accuracy
        if answer.status is not Status.SOLVED:
            return answer
        here, duals = self._at(self.point.v), answer.duals[self.places]
        multipliers = [tracked.multipliers() for tracked in self.terms]
        curved = CurvedAnswer(duals, multipliers, duals @ here.x_gradients, here.products)
        return replace(answer, duals=np.delete(answer.duals, self.places), curved=curved)

    def gap(self, y: Vector, excess: Vector, reduced: Vector) -> float:
        """The tangents' own gap until a step is taken; then that of the terms' multipliers."""
        point, further = self.point, self._further
        least = _LEAST_SIZE**2 * self.lp.scale[further]
        self.scale[further] = np.maximum(np.abs(point.v[further]), least)
        if self._unmended is None:
            self._unmended = super().gap(y, excess, reduced)
        if self._must_step:
            self._must_step = False
            return np.inf
        missed = dot(y, np.abs(excess + point.slack[: self.rows]))
        return dot(point.slack, point.dual) + missed + self._unmended

    def advance(self, least_gap: float) -> float:
        point = self.point
        duals, gap = point.dual[self.places], dot(point.slack, point.dual)
        self.system.hessian = Hessian(self._at(point.v), duals)
        self._at(point.v).sharpen(duals, _BLUR * max(gap, least_gap))
        self.effort = _NEAR if gap < _NEAR_FROM * least_gap or not self.system.single else _FAR
        return super().advance(max(least_gap, _LAG * self._lost))

    def move(self, step: Point, primal: float, dual: float) -> float:
        point, places = self.point, self.places
        here, direction = self._at(point.v), step.v[: self.width]
        assert self.system.hessian is not None
        diagonal = dot(direction, self.system.hessian.times(direction))
        along = np.einsum("rj,j->r", here.gradients, direction)
        for remaining in reversed(range(_BACKTRACKS)):
            there = Linearisation(self.curved, self.terms, here.v + primal * direction)
            self._lost = self._loss(
                there.values - here.values - primal * along,
                point.slack[places] + primal * step.slack[places],
                point.dual[places] + dual * step.dual[places],
            )
            allowed = _PREDICTED * primal * diagonal + _GRANTED * dot(point.slack, point.dual)
            if self._lost <= allowed or not remaining:
                break
            cut = np.nan_to_num(_PREDICTED * np.sqrt(allowed / self._lost))
            primal *= float(np.clip(cut, _MOST_CUT, _LEAST_CUT))
            dual = min(dual, primal)
        here.follow(direction, point.dual[places], step.dual[places], dual)
        self._unmended = (1 - dual) * (self._unmended or 0.0)
        length = super().move(step, primal, dual)
        self._take(there)
        return length

    def _loss(self, bent: Vector, slack: Vector, duals: Vector) -> float:
        """What it costs that the rows lie so far above their tangents."""
        families = self.families
        # A row with a small multiplier may rise past the others of its family.
        rises = np.full(families.max() + 1, -np.inf)
        np.maximum.at(rises, families, bent - slack)
        losses = np.bincount(families, duals * bent), np.bincount(families, duals) * rises
        return float(np.maximum(*losses).sum())
