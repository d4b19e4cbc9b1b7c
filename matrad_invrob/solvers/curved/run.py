"""The interior-point method's iterations on a program with curved rows.

Each curved row stands in the program as its tangent at the iterate, and adds its Hessian to the
Newton system. A step is cut short where the rows bend away from what that predicted.
"""

import os

import numpy as np

from matrad_invrob.arrays import Vector, dot
from matrad_invrob.solvers.curved.curves import Bearing, Hessian
from matrad_invrob.solvers.interior import Effort, Point, Run
from matrad_invrob.solvers.linear import LinearProgram

E = lambda k, d: float(os.environ.get(k, d))
_CURVED_SHARE = E("SH", 0.3)  # of the barrier, against the variables': the rows need room to bend
_COLD_GAP, _HINTED_GAP = E("CG", 0.5), E("HG", 0.1)  # of the cost at the start
_HINTED_INSIDE = E("HI", 0.003)  # of a variable's room
_CONSTRAINT_SLACK = 0.3  # of its size, at the start
_BLUR = E("BL", 0.2)  # of the gap, that the softness of the pieces may add
_BEND_GRANTED = E("BG", 0.5)  # of the gap, that a step may lose beyond what the Hessian predicted
_BACKTRACKS = 12
_LAG = E("LG", 0.3)  # the gap is not aimed below this share of what the residuals are worth
_FAR = Effort(
    int(E("PS", 3)),
    int(E("FS", 8)),
    int(E("GS", 2)),
    int(E("CO", 1)),
    E("FE", 1.0),
    must_converge=False,
)
_NEAR = Effort(int(E("PS", 3)), 60, 6, int(E("CO", 1)), E("NE", 0.2))
_NEAR_FROM = E("NF", 15)


class CurvedRun(Run):
    """The iterations on one program."""

    def __init__(self, lp: LinearProgram, last: Run | None) -> None:
        assert lp.curves is not None
        self.curves = lp.curves
        super().__init__(lp, last)
        self._bear(self.point.v)
        self._unmended: float | None = None
        self._lost = 0.0

    def _size_up(self) -> None:
        super()._size_up()
        places = self.curves.places
        self.sizes[places] = self.curves.sizes
        self.share[places] += _CURVED_SHARE * self.width / len(self.curves.rows)

    def _bear(self, v: Vector) -> Bearing:
        here = self.curves.here
        if here is None or not np.array_equal(here.v, v[: self.width]):
            self._take(here := Bearing(self.curves, v))
        return here

    def _take(self, bearing: Bearing) -> None:
        """Put the tangents at a new iterate into the program."""
        self.curves.move_to(bearing)
        self.matrix.replace(self.curves.places, bearing.gradients)
        along = np.einsum("rj,j->r", bearing.gradients, bearing.v)
        self.lp.bounds[self.curves.places] = along - bearing.values

    def _over(self, x: Vector) -> Vector:
        self._bear(x)
        return super()._over(x)

    def _inside(self, x: Vector, share: float) -> Vector:
        inside = super()._inside(x, share)
        further = slice(len(self.curves.columns), None)
        inside[further] = x[further]  # a root may be far below its scale, and is never at 0
        return inside

    def _cold(self) -> Point:
        """A point near the guess, at which each curved row has the multiplier that it is worth."""
        lp, curves, places = self.lp, self.curves, self.curves.places
        x = self._inside(lp.guess, _HINTED_INSIDE if curves.is_hinted else 0.1)
        sizes = np.maximum(np.abs(x), 1e-4 * lp.scale)
        gap = (_HINTED_GAP if curves.is_hinted else _COLD_GAP) * (dot(np.abs(lp.cost), sizes) or 1)
        point = self._centred_at(x, gap)
        products = gap / self.share.sum() * self.share[places]
        room = -self._bear(x).values
        is_priced = curves.worths > 0
        pad = np.where(is_priced, products / curves.worths, _CONSTRAINT_SLACK * curves.sizes)
        slack = np.where(is_priced, np.maximum(room, 0.0), np.abs(room)) + pad
        dual = products / slack
        totals = np.bincount(curves.families, dual)[curves.families]
        dual = np.where(is_priced, dual * curves.worths / totals, dual)
        point.slack[places], point.dual[places] = products / dual, dual
        return point

    def _gap(self, y: Vector, excess: Vector, reduced: Vector) -> float:
        """The tangents' own gap until a step is taken; then that of the pieces' multipliers."""
        point, curves = self.point, self.curves
        further = slice(len(curves.columns), self.width)
        self.scale[further] = np.maximum(np.abs(point.v[further]), 1e-6 * self.lp.scale[further])
        if self._unmended is None:
            self._unmended = super()._gap(y, excess, reduced)
        missed = dot(y, np.abs(excess + point.slack[: self.rows]))
        return dot(point.slack, point.dual) + missed + self._unmended

    def _advance(self, least_gap: float) -> float:
        point, curves = self.point, self.curves
        duals, gap = point.dual[curves.places], dot(point.slack, point.dual)
        self.system.hessian = Hessian(self._bear(point.v), duals)
        curves.sharpen(duals, _BLUR * max(gap, least_gap))
        self.effort = _NEAR if gap < _NEAR_FROM * least_gap or not self.system.single else _FAR
        lag = self._lost
        self.dbg = gap, lag, least_gap
        return super()._advance(max(least_gap, _LAG * lag))

    def _move(self, step: Point, primal: float, dual: float) -> float:
        point, curves, places = self.point, self.curves, self.curves.places
        here, direction = self._bear(point.v), step.v[: self.width]
        assert self.system.hessian is not None
        bend = dot(direction, self.system.hessian.times(direction))
        along = np.einsum("rj,j->r", here.gradients, direction)
        granted = _BEND_GRANTED * dot(point.slack, point.dual)
        p0 = primal
        for _ in range(_BACKTRACKS):
            there = Bearing(curves, point.v + primal * step.v)
            bent = there.values - here.values - primal * along
            duals = point.dual[places] + dual * step.dual[places]
            # A row with a small multiplier may rise past the others of its family.
            rises = np.full(curves.families.max() + 1, -np.inf)
            slack = point.slack[places] + primal * step.slack[places]
            np.maximum.at(rises, curves.families, bent - slack)
            losses = np.maximum(
                np.bincount(curves.families, duals * bent),
                np.bincount(curves.families, duals) * rises,
            )
            allowed = 0.9 * primal * bend + granted
            if losses.sum() <= allowed:
                break
            cut = float(np.clip(0.9 * np.sqrt(allowed / losses.sum()), 0.1, 0.7))
            primal, dual = cut * primal, min(dual, cut * primal)
        here.follow(direction, point.dual[places], step.dual[places], dual)
        self._unmended = (1 - dual) * (self._unmended or 0.0)
        self._lost = float(losses.sum())
        super()._move(step, primal, dual)
        self._take(there)
        if E("DBG", 0):
            print(
                "   gap %.2e lag %.2e least %.1e" % self.dbg,
                "step %.2f>%.2f %.2f" % (p0, primal, dual),
                "cg",
                self.system.count,
                self.system.single,
                "n",
                self.width,
                "rows",
                self.rows,
                "cost %.6g" % dot(self.cost, point.v),
                "soft %.1e" % min([p.local.piece.softness for p in there.placed], default=0),
            )
            self.system.count = 0
        return max(primal, dual)
