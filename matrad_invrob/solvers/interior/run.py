"""A primal-dual interior-point method that can pause, and go on after the program has changed.

Mehrotra's predictor and corrector with Gondzio's centrality correctors. Slacks and multipliers are
kept in one order throughout: rows, then lower bounds (of x, then of the hinges), then upper bounds.
Every choice is relative to the sizes of rows and variables, so scaling the program changes nothing.
"""

from dataclasses import dataclass

import numpy as np

from matrad_invrob.arrays import Vector, dot
from matrad_invrob.solvers.backend import Answer, SmallProgram, Status, matching
from matrad_invrob.solvers.linalg.normal import normal_equations
from matrad_invrob.solvers.linalg.rows import Rows

_MAX_ITERATIONS = 100  # on one program
_MAX_IDLE = 5  # tiny or inexact steps in a row
_STIFFEST = 1e17  # of a row, relative to its size and the barrier parameter
_STIFFER = 10
_CORRECTORS = 3
_TO_BOUNDARY = 0.97
_TINY_STEP = 0.02
_HINGE_SIZE = 0.01  # of its row: few cells lie further than that beyond their threshold
_HINGE_SHARE = 0.3  # of the barrier, that each hinge adds to the row that sums it
_LOOSE_SIDE = 10  # times a variable's scale: no solution is expected further off than this

# A cold start is far inside, since nothing is known of the solution.
COLD_INSIDE = 0.1  # of a variable's room
_COLD_SLACK = 0.03  # of a row's size; no start gives a row more than this unasked
_COLD_GAP, _COLD_GAP_HINGED = 0.05, 0.2  # of the cost's range; hinges need the longer run-up

# A warm start keeps as near to the last iterate as lets the next steps be long.
_NEW_INSIDE, _NEW_PRODUCT = 0.01, 100  # a new variable starts at most so far in: of room, of mu
_NEW_SLACK = 0.003  # of its size, for a new row
_ROOM_PER_LIFT = 3  # variables are lifted by this many times the share that slacks are
_MOST_LIFT = 5  # times the lift that alone would raise mu to what is needed
_DEAREST = 4  # the price of a new row is that of the dearest rows, one for so many variables
_BACK_TO_SINGLE = 10  # times mu: after so large a change, single precision will do again
_LEAST_CENTRED = 0.1  # of mu: products below this would block the next step
_NEW_HINGE_LEAN = 0.4  # a new hinge counts half, and this much more towards the side it is on

# The barrier alone would drive a variable far up wherever its rows are still missing, and each hot
# spot would bring in many rows. So while the gap is large, a cost holds it near its first value.
_HOLD, _LEAST_HOME = 0.5, 0.3  # of the barrier's own push there; of a variable's room
_HELD_UNTIL = 100  # times the least gap

# A step.
_LEAST_GAP = 0.2  # of the accuracy: the rest is left for the residuals
_HINGED_LAG = 0.1  # of the gap so far: hinges block every step once mu has run ahead of it
_LEAST_SHRINK = 0.1  # mu falls by at most the square of this, or missing rows come too late
_NEWTON_ERROR, _PREDICTOR_ERROR = 0.3, 3  # of a product, that an inexact solve may cause
_CG_STEPS, _CORRECTOR_CG_STEPS = 8, 4  # if more are needed, double precision is cheaper
_LONG_ENOUGH = 0.9
_STRETCH, _STRETCH_ON = 1.3, 0.2  # a corrector aims at this times the step, plus that
_WIDEST_PRODUCT = 10  # Gondzio's: products within this factor of the target are left alone
_WORTH_A_CORRECTOR = 1.01


@dataclass
class Point:
    """Variables, slacks and multipliers; or a step in them."""

    v: Vector
    slack: Vector
    dual: Vector


@dataclass(frozen=True)
class Effort:
    """How much work goes into the Newton systems of one step."""

    predictor_steps: int = _CG_STEPS
    steps: int = _CG_STEPS
    corrector_steps: int = _CORRECTOR_CG_STEPS
    correctors: int = _CORRECTORS
    error: float = _NEWTON_ERROR
    must_converge: bool = True


class Run:
    """The iterations on one linear program.

    A subclass for other rows replaces ``size_up``, ``start``, ``over``, ``inside``, ``gap``,
    ``advance`` and ``move``.
    """

    effort = Effort()
    most_gap = np.inf  # that a warm start goes back to

    def __init__(self, lp: SmallProgram, last: "Run | None") -> None:
        self.given = self.lp = lp
        self.rows, self.width = len(lp.bounds), len(lp.cost)
        self.floors = slice(self.rows, self.rows + self.width + len(lp.hinges))
        self.ceilings = slice(self.floors.stop, self.floors.stop + self.width)
        self.idle = self.inexact = self.age = 0
        self.matrix = Rows(lp)
        self.system = normal_equations(self.matrix)
        padding = np.zeros(len(lp.hinges))
        self.cost = np.concatenate([lp.cost, padding])
        self.lower = np.concatenate([lp.lower, padding])
        self.stiffness = _STIFFEST
        self.size_up()
        self.homes = np.maximum(np.abs(lp.guess) * (last is None), _LEAST_HOME * self.room)
        self.point = self.start() if last is None else self._warm(last)

    def size_up(self) -> None:
        """Find the sizes of rows and variables, and their shares of the barrier."""
        lp = self.lp
        self.room = np.minimum(lp.scale, lp.upper - lp.lower)
        self.span = dot(np.abs(lp.cost), self.room) or 1.0
        self.sizes = np.maximum(self.matrix.magnitudes(self.room), np.abs(lp.bounds))
        self.sizes[self.sizes == 0] = 1.0
        self.scale = np.r_[lp.scale, _HINGE_SIZE * self.sizes[lp.hinges]]
        # A sum of hinges needs room in proportion to their number, or it blocks every step.
        self.share = 1 + _HINGE_SHARE * np.bincount(lp.parents, minlength=self.ceilings.stop)

    def inside(self, x: Vector, share: float) -> Vector:
        """The point, with that share of their room between its variables and the box."""
        return np.clip(x, self.lp.lower + share * self.room, self.lp.upper - share * self.room)

    def over(self, x: Vector) -> Vector:
        """By how much each row exceeds its bound, with all hinges at zero."""
        return self.matrix.forward(np.r_[x, np.zeros(len(self.lp.hinges))]) - self.lp.bounds

    def _slacks(self, v: Vector, rows: Vector) -> Vector:
        return np.concatenate([rows, v - self.lower, self.lp.upper - v[: self.width]])

    def start(self) -> Point:
        """A perfectly centred point near the guess."""
        lp = self.lp
        gap = _COLD_GAP_HINGED if len(lp.hinges) else _COLD_GAP
        return self.centred_at(self.inside(lp.guess, COLD_INSIDE), gap * self.span)

    def centred_at(self, x: Vector, gap: float) -> Point:
        """The point at x whose products are all their share of a gap."""
        lp, floor = self.lp, _COLD_SLACK * self.sizes
        # Each hinge is centred for the multiplier that its sum will get.
        over, least = self.over(x)[lp.hinges] / 2, (floor / self.share[: self.rows])[lp.parents]
        hinges = least / lp.hinge_weights + np.hypot(least / lp.hinge_weights, over)
        v = np.r_[x, hinges + over]
        rows = np.maximum(np.abs(lp.bounds - self.matrix.forward(v)), floor)
        rows[lp.hinges] = hinges - over
        slack = self._slacks(v, rows)
        return Point(v, slack, gap / self.share.sum() * self.share / slack)

    def _warm(self, last: "Run") -> Point:
        """The last iterate, with as much room as the changes to the program will need."""
        lp, old = self.lp, last.point
        rows = matching(last.lp.row_ids, lp.row_ids)
        columns = matching(last.lp.column_ids, lp.column_ids)
        self.homes[columns[1]] = last.homes[columns[0]]
        source, target = (
            np.r_[rows[side], run.rows + columns[side], run.ceilings.start + columns[side]]
            for side, run in enumerate([last, self])
        )
        slack, dual = np.zeros((2, self.ceilings.stop))
        slack[target], dual[target] = old.slack[source], old.dual[source]
        mu = dot(old.slack, old.dual) / last.share.sum()
        # How fast the mean product grows as the slacks are lifted.
        lifts = np.r_[self.sizes, _ROOM_PER_LIFT * self.room]
        stiffness = dot(dual[: len(lifts)], lifts) / self.share.sum() or mu
        x = self.inside(lp.guess, min(_NEW_INSIDE, _NEW_PRODUCT * mu / stiffness))
        x[columns[1]] = old.v[columns[0]]

        # What the changes will cost, if new rows are as dear as those that are there.
        over, y = self.over(x), dual[: self.rows]
        worths = np.sort((y * self.sizes)[y > 0])
        price = float(worths[-max(1, self.width // _DEAREST) :][0]) if len(worths) else 0.0
        y[lp.hinges] = 0.0
        worth = lp.hinge_weights * y[lp.parents]
        np.add.at(over, lp.parents, lp.hinge_weights * np.maximum(over[lp.hinges], 0))
        prices = np.where(y > 0, y, price / self.sizes)
        prices[lp.hinges] = 0.0
        counted = self._counted(last, over[lp.hinges])
        y[lp.hinges] = worth * counted
        reduced = self.cost + self.matrix.backward(y)
        gains = (np.maximum(-reduced[: self.width], 0) * self.room)[dual[self.ceilings] == 0]
        need = min(dot(prices, np.maximum(over, 0)) + gains.sum(), self.most_gap) / self.share.sum()
        self.system.single = self.system.single and (
            last.system.single or need > _BACK_TO_SINGLE * mu
        )
        lift = 0.0
        if need > mu:
            mu, lift = need, min(_COLD_SLACK, need / (price or need), _MOST_LIFT * need / stiffness)
            x = self.inside(x, min(_ROOM_PER_LIFT * lift, COLD_INSIDE))

        # A hinge's two multipliers add up to its worth, and its two slacks differ by its excess.
        over = self.over(x)[lp.hinges]
        least = 0.5 * np.minimum(mu / worth, _COLD_SLACK * self.sizes[lp.hinges])
        margin = least / (np.abs(over) + 2 * least)
        counted = np.clip(counted, margin, 1 - margin)
        y[lp.hinges] = worth * counted
        hinges = np.maximum(least / (1 - counted), least / counted + over)
        v = np.r_[x, hinges]
        dual[self.rows + self.width : self.floors.stop] = worth * (1 - counted)
        fresh = np.maximum(np.abs(lp.bounds - self.matrix.forward(v)), _NEW_SLACK * self.sizes)
        row_slack = np.maximum(np.where(y > 0, slack[: self.rows], fresh), lift * self.sizes)
        # A tight row that has fallen behind gets room, which disturbs less than a larger dual.
        row_slack = np.maximum(
            row_slack, np.minimum(_LEAST_CENTRED * mu / y, _NEW_SLACK * self.sizes)
        )
        row_slack[lp.hinges] = hinges - over
        slack = self._slacks(v, row_slack)
        centred = mu * self.share / slack
        return Point(
            v, slack, np.where(dual > 0, np.maximum(dual, _LEAST_CENTRED * centred), centred)
        )

    def _counted(self, last: "Run", over: Vector) -> Vector:
        """The share of its worth with which each hinge counted, or the one it was split from.

        Keeping it leaves the reduced costs as they were.
        """
        own = last.point.dual[last.lp.hinges]
        shares = own / (own + last.point.dual[last.rows + last.width : last.floors.stop])
        counted = 0.5 + _NEW_HINGE_LEAN * np.sign(over)
        known, lp = last.lp.row_ids[last.lp.hinges], self.lp
        order = np.argsort(known)
        for ids in (lp.origins, lp.row_ids[lp.hinges]):
            found = np.isin(ids, known)
            counted[found] = shares[order[np.searchsorted(known, ids[found], sorter=order)]]
        return counted

    def iterate(self, accuracy: float, steps: int) -> Answer:
        """Take up to that many steps."""
        lp, matrix, point = self.lp, self.matrix, self.point
        for taken in range(steps + 1):
            y = point.dual[: self.rows]
            excess = matrix.forward(point.v) - lp.bounds
            pressure = matrix.backward(y)
            reduced = self.cost + pressure
            gap = self.gap(y, excess, reduced)
            feasible = bool(excess.max(initial=0.0) <= lp.tolerance / 4)
            if not feasible and self._proves_infeasible(y, pressure):
                return Answer.failed(Status.INFEASIBLE)
            if (gap <= accuracy and feasible) or taken == steps:
                x, barrier = point.v[: self.width].copy(), dot(point.slack, point.dual)
                strain = dot(y, excess) / self.span
                return Answer(Status.SOLVED, x, y.copy(), gap, barrier, feasible, strain)
            self.primal_residual = excess + point.slack[: self.rows]
            self.dual_residual = reduced - point.dual[self.floors]
            self.dual_residual[: self.width] += point.dual[self.ceilings]
            lag = _HINGED_LAG * gap if len(lp.hinges) and not lp.curved else 0.0
            length = self.advance(max(_LEAST_GAP * accuracy, lag))
            self.idle, self.age = (self.idle + 1) * (length < _TINY_STEP), self.age + 1
            if (
                max(self.idle, self.inexact) > _MAX_IDLE
                or self.age > _MAX_ITERATIONS
                or not np.isfinite(length)
            ):
                break
        return Answer.failed(Status.STALLED)

    def gap(self, y: Vector, excess: Vector, reduced: Vector) -> float:
        """The distance to the dual bound, with loose sides of the box drawn in."""
        v = self.point.v
        reach = _LOOSE_SIDE * self.scale + np.abs(v)
        down = np.minimum(v - self.lower, reach)
        up = np.minimum(np.r_[self.lp.upper, reach[self.width :] * 2] - v, reach)
        return dot(y, np.abs(excess)) + dot(np.abs(reduced), np.where(reduced > 0, down, up))

    def _proves_infeasible(self, y: Vector, pressure: Vector) -> bool:
        """Whether the multipliers look like a Farkas ray. The working set checks the claim."""
        lp = self.lp
        upper = np.concatenate([lp.upper, _LOOSE_SIDE * self.sizes[lp.hinges]])
        least = dot(pressure, np.where(pressure > 0, self.lower, upper))
        return bool(least - dot(y, lp.bounds) > lp.tolerance * y.sum())

    def advance(self, least_gap: float) -> float:
        """Take one step, and return its length.

        It never aims below ``least_gap``: that would only spoil the conditioning, and the chance
        to go on after more rows have come.
        """
        point, system = self.point, self.system
        weights = point.dual / point.slack
        box = weights[self.floors].copy()
        box[: self.width] += weights[self.ceilings]
        products = point.slack * point.dual
        mu = float(products.sum() / self.share.sum())
        # Rows that leave no interior, such as equal bounds, would get weights without end.
        self.softness = self.sizes**2 / (self.stiffness * mu)
        weights[: self.rows] = 1 / (1 / weights[: self.rows] + self.softness)
        # An error in the Newton system disturbs each bound's product by this much of itself.
        self.leverage = np.minimum(point.slack[self.floors], self.scale + np.abs(point.v))
        np.minimum(
            self.leverage[: self.width], point.slack[self.ceilings], out=self.leverage[: self.width]
        )
        if products.sum() > _HELD_UNTIL * least_gap and not self.lp.curved:
            self.dual_residual[: self.width] += _HOLD * mu / self.homes
        while True:
            if not system.factorise(weights[: self.rows], box):
                return np.nan
            step, _ = self._direction(
                -products, 1.0, _PREDICTOR_ERROR * mu, self.effort.predictor_steps
            )
            primal, dual = self._lengths(step)
            ahead = dot(point.slack + primal * step.slack, point.dual + dual * step.dual)
            target = mu * float(np.clip(ahead / products.sum(), _LEAST_SHRINK, 1.0)) ** 2
            target = max(target, min(mu, least_gap / self.share.sum()))
            second_order = min(1.0, 2 * min(primal, dual)) * step.slack * step.dual
            if self.lp.curved:  # a step that mainly centres has no use for it
                second_order *= max(0.0, 1 - target / mu)
            error = self.effort.error * np.sqrt(target * mu)
            change = target * self.share - products - second_order
            step, converged = self._direction(change, 1.0, error, self.effort.steps)
            if converged or not system.single:
                break
            system.single = False
        self.inexact = 0 if converged else self.inexact + 1
        step = self._centred(step, target * self.share, error)
        yielded = self.softness * step.dual[: self.rows]
        if np.any(yielded > np.maximum(self.primal_residual / 2, self.lp.tolerance / 8)):
            self.stiffness *= _STIFFER  # or the softness alone would keep that row missed
        primal, dual = (size if size == 1 else _TO_BOUNDARY * size for size in self._lengths(step))
        return self.move(step, primal, dual)

    def move(self, step: Point, primal: float, dual: float) -> float:
        """Go so far along a step, and return how far that was."""
        point = self.point
        point.v += primal * step.v
        point.slack += primal * step.slack
        point.dual += dual * step.dual
        return max(primal, dual)

    def _centred(self, step: Point, target: Vector, error: float) -> Point:
        """Gondzio's correctors: lengthen a step by pushing the products that block it back."""
        point, lengths = self.point, self._lengths(step)
        for _ in range(self.effort.correctors):
            if min(lengths) > _LONG_ENOUGH:
                break
            primal, dual = (min(1.0, _STRETCH * length + _STRETCH_ON) for length in lengths)
            trial = (point.slack + primal * step.slack) * (point.dual + dual * step.dual)
            least, most = target / _WIDEST_PRODUCT, target * _WIDEST_PRODUCT
            push = np.maximum(np.clip(trial, least, most) - trial, -most)
            extra, converged = self._direction(push, 0.0, error, self.effort.corrector_steps)
            better = Point(step.v + extra.v, step.slack + extra.slack, step.dual + extra.dual)
            longer = self._lengths(better)
            if not converged or sum(longer) < _WORTH_A_CORRECTOR * sum(lengths):
                break
            step, lengths = better, longer
        return step

    def _direction(
        self, change: Vector, mend: float, error: float, steps: int
    ) -> tuple[Point, bool]:
        """The Newton step that changes the products as asked and mends that share of residuals."""
        point = self.point
        push = change / point.slack
        shift = change[: self.rows] / point.dual[: self.rows] + mend * self.primal_residual
        force = push[self.floors] - mend * self.dual_residual
        force[: self.width] -= push[self.ceilings]
        harm = self.leverage / error, point.dual[: self.rows] / error
        v, image, y, converged = self.system.solve(force, shift, steps, harm)
        rows = self.softness * y - mend * self.primal_residual - image
        slack = np.concatenate([rows, v, -v[: self.width]])
        dual = push - point.dual * slack / point.slack
        dual[: self.rows] = y
        return Point(v, slack, dual), converged or not self.effort.must_converge

    def _lengths(self, step: Point) -> tuple[float, float]:
        """The longest primal and dual steps that stay inside; 1 only if that leaves room."""

        def longest(change: Vector, values: Vector) -> float:
            worst = float(np.max(-change / values))
            return 1.0 if worst <= _TO_BOUNDARY else min(1 / worst, 0.9999)

        return longest(step.slack, self.point.slack), longest(step.dual, self.point.dual)
