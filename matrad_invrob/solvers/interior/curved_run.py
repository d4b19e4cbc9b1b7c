"""The interior-point method's iterations on a program with curved rows.

Each curved row stands in the program as its tangent at the iterate, and adds its Hessian to the
Newton system. A step is cut short where the rows bend away from what that predicted.
"""

import numpy as np

from matrad_invrob.arrays import Vector, dot
from matrad_invrob.solvers.backend import Answer, LinearProgram
from matrad_invrob.solvers.interior.linearisation import Hessian, Linearisation
from matrad_invrob.solvers.interior.run import COLD_INSIDE, Effort, Point, Run

_CURVED_SHARE = 0.3  # of the barrier, against the variables': the rows need room to bend
_COLD_GAP, _HINTED_GAP = 0.5, 0.1  # of the cost at the start
_HINTED_INSIDE = 0.003  # of a variable's room
_LEAST_SIZE = 1e-4  # of its scale: a further variable that is at 0 counts as so large
_CONSTRAINT_SLACK = 0.3  # of its size, at the start
_BLUR = 0.2  # of the gap, that the softness of the pieces may add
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

    def __init__(self, lp: LinearProgram, last: Run | None) -> None:
        assert lp.curves is not None
        self.curves, self._further = lp.curves, slice(len(lp.curves.columns), len(lp.cost))
        super().__init__(lp, last)
        self._bear(self.point.v)
        self._unmended: float | None = None  # what is left of the first dual residual's worth
        self._lost, self._is_done, self._must_step = 0.0, False, False

    def _size_up(self) -> None:
        super()._size_up()
        places = self.curves.places
        self.sizes[places] = self.curves.sizes
        self.share[places] += _CURVED_SHARE * self.width / len(self.curves.rows)

    def _bear(self, v: Vector) -> Linearisation:
        here = self.curves.here
        if here is None or not np.array_equal(here.v, v[: self.width]):
            self._take(here := Linearisation(self.curves, v))
        return here

    def _take(self, linearisation: Linearisation) -> None:
        """Put the tangents at a new iterate into the program."""
        self.curves.move_to(linearisation)
        self.matrix.dense.replace(self.curves.places, linearisation.gradients)
        along = np.einsum("rj,j->r", linearisation.gradients, linearisation.v)
        self.lp.bounds[self.curves.places] = along - linearisation.values

    def _over(self, x: Vector) -> Vector:
        self._bear(x)
        return super()._over(x)

    def _inside(self, x: Vector, share: float) -> Vector:
        inside = super()._inside(x, share)
        inside[self._further] = x[self._further]  # a root may be far below its scale
        return inside

    def _cold(self) -> Point:
        """A point near the guess, at which each curved row has the multiplier that it is worth."""
        lp, curves, places = self.lp, self.curves, self.curves.places
        x = self._inside(lp.guess, _HINTED_INSIDE if curves.is_hinted else COLD_INSIDE)
        cost = dot(np.abs(lp.cost), np.maximum(np.abs(x), _LEAST_SIZE * lp.scale)) or 1.0
        gap = (_HINTED_GAP if curves.is_hinted else _COLD_GAP) * cost
        point = self._centred_at(x, gap)
        products = gap / self.share.sum() * self.share[places]
        room, is_priced = -self._bear(x).values, curves.worths > 0
        pad = np.where(is_priced, products / curves.worths, _CONSTRAINT_SLACK * curves.sizes)
        dual = products / (np.where(is_priced, np.maximum(room, 0.0), np.abs(room)) + pad)
        totals = np.bincount(curves.families, dual)[curves.families]
        dual = np.where(is_priced, dual * curves.worths / totals, dual)
        point.slack[places], point.dual[places] = products / dual, dual
        return point

    def iterate(self, accuracy: float, steps: int) -> Answer:
        # Asked again after it was done: the proof found reduced costs that a centring step mends.
        self._must_step = self._is_done
        answer = super().iterate(accuracy, steps)
        self._is_done = answer.feasible and answer.gap <= accuracy
        return answer

    def _gap(self, y: Vector, excess: Vector, reduced: Vector) -> float:
        """The tangents' own gap until a step is taken; then that of the pieces' multipliers."""
        point, further = self.point, self._further
        least = _LEAST_SIZE**2 * self.lp.scale[further]
        self.scale[further] = np.maximum(np.abs(point.v[further]), least)
        if self._unmended is None:
            self._unmended = super()._gap(y, excess, reduced)
        if self._must_step:
            self._must_step = False
            return np.inf
        missed = dot(y, np.abs(excess + point.slack[: self.rows]))
        return dot(point.slack, point.dual) + missed + self._unmended

    def _advance(self, least_gap: float) -> float:
        point, curves = self.point, self.curves
        duals, gap = point.dual[curves.places], dot(point.slack, point.dual)
        self.system.hessian = Hessian(self._bear(point.v), duals)
        curves.sharpen(duals, _BLUR * max(gap, least_gap))
        self.effort = _NEAR if gap < _NEAR_FROM * least_gap or not self.system.single else _FAR
        return super()._advance(max(least_gap, _LAG * self._lost))

    def _move(self, step: Point, primal: float, dual: float) -> float:
        point, places = self.point, self.curves.places
        here, direction = self._bear(point.v), step.v[: self.width]
        assert self.system.hessian is not None
        diagonal = dot(direction, self.system.hessian.times(direction))
        along = np.einsum("rj,j->r", here.gradients, direction)
        for remaining in reversed(range(_BACKTRACKS)):
            there = Linearisation(self.curves, point.v + primal * step.v)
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
        length = super()._move(step, primal, dual)
        self._take(there)
        return length

    def _loss(self, bent: Vector, slack: Vector, duals: Vector) -> float:
        """What it costs that the rows lie so far above their tangents."""
        families = self.curves.families
        # A row with a small multiplier may rise past the others of its family.
        rises = np.full(families.max() + 1, -np.inf)
        np.maximum.at(rises, families, bent - slack)
        losses = np.bincount(families, duals * bent), np.bincount(families, duals) * rises
        return float(np.maximum(*losses).sum())
