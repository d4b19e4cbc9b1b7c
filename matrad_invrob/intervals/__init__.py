"""Inverse robustness for any multi-objective linear program with interval data.

problem = IntervalProblem(G, Interval.relative(A, 0.02), b, lower=0, upper=50)
front = problem.front(tolerance=0.04)
solution = problem.reoptimize(front.pick(r=0.8))
"""

from matrad_invrob.intervals.problem import IntervalProblem
from matrad_invrob.intervals.results import IntervalFront, LevelLP, RelaxedSolution, Solution
from matrad_invrob.pareto.optimality import Verdict, dominates
from matrad_invrob.program.intervals import Interval, is_strong_solution, split
from matrad_invrob.relaxation.literal import QCQP, SdpSolution

__all__ = [
    "QCQP",
    "Interval",
    "IntervalFront",
    "IntervalProblem",
    "LevelLP",
    "RelaxedSolution",
    "SdpSolution",
    "Solution",
    "Verdict",
    "dominates",
    "is_strong_solution",
    "split",
]
