"""A primal-dual interior-point method that can stop early and go on after rows were added.

Mehrotra's predictor and corrector with Gondzio's centrality correctors. Slacks and multipliers are
kept in one order throughout: rows, then lower bounds (of x, then of the hinges), then upper bounds.
"""

import os
from dataclasses import dataclass

import numpy as np

from matrad_invrob.arrays import Vector
from matrad_invrob.solvers.linear import Answer, LinearProgram, Status, matching
from matrad_invrob.solvers.normal import NormalEquations, dot

_MAX_ITERATIONS = 120
P = lambda name, default: float(os.environ.get(name, default))
V = P("V", 0)


@dataclass
class _Point:
    """Variables, slacks and multipliers; or a step in them."""

    v: Vector
    slack: Vector
    dual: Vector


class InteriorPoint:
    """The tuned back end."""

    def __init__(self) -> None:
        self._last: _Run | None = None

    def solve(self, lp: LinearProgram, accuracy: float, *, steps: int, resume: bool) -> Answer:
        last, self._last = self._last if resume else None, None
        # Overflow ends in a failed factorisation, which is reported as a stall.
        with np.errstate(all="ignore"):
            run = _Run(lp, last)
            del last
            answer = run.iterate(accuracy, steps)
        if answer.status is Status.SOLVED:
            self._last = run
        return answer


class _Run:
    """The iterations on one linear program."""

    def __init__(self, lp: LinearProgram, last: "_Run | None") -> None:
        self.lp = lp
        self.rows, self.width = len(lp.bounds), len(lp.cost)
        self.floors = slice(self.rows, self.rows + self.width + len(lp.hinges))
        self.ceilings = slice(self.floors.stop, None)
        if last is not None and last.lp is lp:
            self.system, self.point = last.system, last.point
            self.idle, self.age = last.idle, last.age
            self.cost, self.lower, self.scale = last.cost, last.lower, last.scale
            return
        self.idle = self.age = 0
        self.system = NormalEquations(lp, single=last is None or last.system.single)
        padding = np.zeros(len(lp.hinges))
        self.cost, self.lower = np.r_[lp.cost, padding], np.r_[lp.lower, padding]
        self.point = self._start(last)

    def _start(self, last: "_Run | None") -> _Point:
        """A centred point: near the last iterate if there is one, else near the guess."""
        lp = self.lp
        room = np.minimum(lp.scale, lp.upper - lp.lower)
        x = np.clip(lp.guess, lp.lower + P("X0", 0.1) * room, lp.upper - P("X0", 0.1) * room)
        sizes = np.r_[np.einsum("ij,j->i", np.abs(lp.dense), room), abs(lp.sparse) @ room]
        sizes = np.maximum(sizes, np.abs(lp.bounds))
        sizes[sizes == 0] = 1.0
        self.scale = np.r_[lp.scale, sizes[lp.hinges]]
        total = self.ceilings.start + self.width
        dual, known = np.zeros(total), np.zeros(total, bool)
        slack = np.zeros(total)
        if last is None:
            mu = P("MU0", 0.1) * max(dot(np.abs(lp.cost), room), 1e-12) / total
            floor = P("S0", 0.03) * sizes
        else:
            old, new = matching(last.lp.row_ids, lp.row_ids)
            was, now = matching(last.lp.column_ids, lp.column_ids)
            ho, hn = matching(last.lp.row_ids[last.lp.hinges], lp.row_ids[lp.hinges])
            mu = dot(last.point.slack, last.point.dual) / len(last.point.slack)
            x = lp.lower + P("XN", 0.01) * room
            x[now] = last.point.v[was]
            inside = (x > lp.lower) & (x < lp.upper)
            x = np.where(inside, x, np.clip(x, lp.lower + 0.01 * room, lp.upper - 0.01 * room))
            source = np.r_[
                old, last.rows + was, last.rows + last.width + ho, last.ceilings.start + was
            ]
            target = np.r_[
                new, self.rows + now, self.rows + self.width + hn, self.ceilings.start + now
            ]
            slack[target], dual[target] = last.point.slack[source], last.point.dual[source]
            known[target] = True
            floor = P("S1", 0.003) * sizes
        v = np.r_[x, np.zeros(len(lp.hinges))]
        over = (self.system.forward(v) - lp.bounds)[lp.hinges]
        hinge_slots = slice(self.rows + self.width, self.floors.stop)
        v[self.width :] = np.where(
            known[hinge_slots], slack[hinge_slots], np.maximum(over, 0) + floor[lp.hinges]
        )
        actual = lp.bounds - self.system.forward(v)
        fresh = np.maximum(np.abs(actual) * np.where(actual < 0, P("VI", 1), 1), floor)
        slack[: self.rows] = np.where(known[: self.rows], slack[: self.rows], fresh)
        if last is not None:
            # New rows that are missed will move the point; it needs room in proportion.
            missed = np.maximum(-actual, 0)[~known[: self.rows]] / sizes[~known[: self.rows]]
            old_dual = dual[: self.rows] * sizes
            typical = dot(old_dual, old_dual) / max(old_dual.sum(), 1e-300)
            need = P("NEED", 1) * typical * missed.sum() / total
            if V:
                print(f"   mu {mu:.1e} need {need:.1e}")
            if need > mu:
                mu = need
                lift = min(0.03, P("LIFT", 1) * mu / typical)
                slack[: self.rows] = np.maximum(slack[: self.rows], lift * sizes)
                pad = np.minimum(P("PAD", 3) * lift, 0.1) * room
                v[: self.width] = x = np.clip(x, lp.lower + pad, lp.upper - pad)
        slack[self.floors], slack[self.ceilings] = v - self.lower, lp.upper - x
        dual = np.where(known, np.clip(dual, P("DL", 0.1) * mu / slack, None), mu / slack)
        return _Point(v, slack, dual)

    def iterate(self, accuracy: float, steps: int) -> Answer:
        lp, system, point = self.lp, self.system, self.point
        for iteration in range(steps + 1):
            y = point.dual[: self.rows]
            excess = system.forward(point.v) - lp.bounds
            pressure = system.backward(y)
            reduced = self.cost + pressure
            gap = self._gap(y, excess, reduced)
            feasible = excess.max(initial=0.0) <= lp.tolerance / 4
            if V > 1:
                print(
                    f"      it {iteration} gap {gap:.2e} viol {excess.max():.1e} comp {dot(point.slack, point.dual):.1e} single {system.single}"
                )
            if (gap <= accuracy and feasible) or iteration == steps:
                return Answer(Status.SOLVED, point.v[: self.width].copy(), y.copy(), gap, feasible)
            if not feasible and self._proves_infeasible(y, pressure):
                return Answer.failed(Status.INFEASIBLE)
            self.primal_residual = excess + point.slack[: self.rows]
            self.dual_residual = reduced - point.dual[self.floors]
            self.dual_residual[: self.width] += point.dual[self.ceilings]
            progress = self._advance()
            self.idle = self.idle + 1 if progress < 0.02 else 0
            self.age += 1
            if self.idle > 5 or self.age > _MAX_ITERATIONS or not np.isfinite(progress):
                break
        return Answer.failed(Status.STALLED)

    def _gap(self, y: Vector, excess: Vector, reduced: Vector) -> float:
        """The distance to the dual bound, with loose sides of the box drawn in."""
        v = self.point.v
        reach = 10 * self.scale + np.abs(v)
        down = np.minimum(v - self.lower, reach)
        up = np.minimum(np.r_[self.lp.upper, reach[self.width :] * 2] - v, reach)
        return dot(y, np.abs(excess)) + dot(np.abs(reduced), np.where(reduced > 0, down, up))

    def _proves_infeasible(self, y: Vector, pressure: Vector) -> bool:
        """Whether the multipliers are, but for rounding, a Farkas ray."""
        lp = self.lp
        upper = np.r_[lp.upper, 10 * self.scale[self.width :]]
        least = dot(pressure, np.where(pressure > 0, self.lower, upper))
        return least - dot(y, lp.bounds) > lp.tolerance * y.sum()

    def _advance(self) -> float:
        """Take one step, and return its length."""
        point = self.point
        weights = point.dual / point.slack
        box = weights[self.floors].copy()
        box[: self.width] += weights[self.ceilings]
        products = point.slack * point.dual
        mu = products.mean()
        while True:
            if not self.system.factorise(weights[: self.rows], box):
                return np.nan
            step, converged = self._direction(-products, 1.0, P("T1", 0.03))
            if converged or not self.system.single:
                break
            self.system.single = False
        primal, dual = self._lengths(step)
        ahead = dot(point.slack + primal * step.slack, point.dual + dual * step.dual)
        target = mu * max(ahead / products.sum(), 0.03) ** P("EXP", 2)
        damping = min(1.0, P("DAMP", 2) * min(primal, dual))
        step, converged = self._direction(
            target - products - damping * step.slack * step.dual, 1.0, P("T2", 0.001)
        )
        primal, dual = self._lengths(step)
        for _ in range(int(P("GC", 3))):
            if min(primal, dual) > 0.9:
                break
            far_primal, far_dual = min(1.0, 1.3 * primal + 0.2), min(1.0, 1.3 * dual + 0.2)
            trial = (point.slack + far_primal * step.slack) * (point.dual + far_dual * step.dual)
            push = np.maximum(np.clip(trial, 0.1 * target, 10 * target) - trial, -10 * target)
            extra, _ = self._direction(push, 0.0, P("T3", 0.01))
            better = _Point(step.v + extra.v, step.slack + extra.slack, step.dual + extra.dual)
            lengths = self._lengths(better)
            if sum(lengths) < 1.01 * (primal + dual):
                break
            step, (primal, dual) = better, lengths
        if V > 1:
            print(f"         steps {primal:.2f} {dual:.2f} sigma {target / mu:.2f}")
        primal, dual = (
            length if length == 1 else P("FR", 0.97) * length for length in (primal, dual)
        )
        point.v += primal * step.v
        point.slack += primal * step.slack
        point.dual += dual * step.dual
        return max(primal, dual)

    def _direction(self, change: Vector, mend: float, target: float) -> tuple[_Point, bool]:
        """The Newton step that changes the products as asked and mends that share of residuals."""
        point = self.point
        push = change / point.slack
        on_rows = push[: self.rows] + mend * self.system.row_weights * self.primal_residual
        rhs = push[self.floors] - self.system.backward(on_rows) - mend * self.dual_residual
        rhs[: self.width] -= push[self.ceilings]
        v, image, converged = self.system.refine(rhs, int(P("CG", 6)), target)
        slack = np.concatenate([-mend * self.primal_residual - image, v, -v[: self.width]])
        return _Point(v, slack, push - point.dual * slack / point.slack), converged

    def _lengths(self, step: _Point) -> tuple[float, float]:
        """The longest primal and dual steps that stay inside; 1 only if that leaves room."""
        point = self.point
        primal = float(np.max(-step.slack / point.slack))
        dual = float(np.max(-step.dual / point.dual))
        return tuple(1.0 if worst <= 0.97 else min(1 / worst, 0.9999) for worst in (primal, dual))
