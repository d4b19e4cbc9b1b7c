"""The library's results and refusals, in the words of the page."""

import math
import re

from matrad_invrob.pareto.optimality import Verdict
from matrad_invrob.planning.convex import ConvexProblem


def for_the_page(message: str) -> str:
    """A message without the flags that it names for the command line."""
    return re.sub(r" \(--[a-z-]+(?: \w+)?\)", "", message)


def rounded_up(value: float) -> float:
    """To five digits, so that a limit which is offered can be typed."""
    unit = 10.0 ** (math.floor(math.log10(abs(value) or 1.0)) - 4)
    return math.ceil(value / unit) * unit


def in_words(verdict: Verdict, convex: ConvexProblem) -> str:
    """A verdict for those who have not read the paper, with what it leaves open."""
    words = "no plan is better in one respect without being worse in another."
    if not verdict.efficient:
        words = (
            f"no plan this robust is better by more than {verdict.epsilon:.2g} Gy in all "
            "objectives at once. One may still be better in some: Re-optimise would find it."
        )
    if not (scope := ", ".join(filter(None, [convex.problem.rivals_scope, convex.scope]))):
        return words[0].upper() + words[1:]
    left_open = (
        " A dose-volume goal lets some voxels miss its dose. With others in their place a plan may "
        "be better: no proof covers that, and Re-optimise searches for it."
    )
    return f"Proved only {scope}: {words}{left_open * bool(convex.selection)}"
