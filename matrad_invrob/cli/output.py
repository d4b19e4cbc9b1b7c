"""Tables and progress for the commands."""

import math
import time
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import click
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from matrad_invrob.cli.heartbeat import pause_after, say
from matrad_invrob.names import printable

if TYPE_CHECKING:
    from matrad_invrob.planning.scorecard import Score, Scorecard
    from matrad_invrob.planning.statuses import GoalStatus
    from matrad_invrob.study.assessment import Assessment
    from matrad_invrob.study.fronts.front import Front
    from matrad_invrob.study.fronts.prices import Price
    from matrad_invrob.study.plans.optimum import Optimum
    from matrad_invrob.study.plans.plan import Plan

Row = Sequence[str]
_PLANS_LISTED = 40
NO_R = "No error is stated, so there is no r."
EXIT_STATUS = {"interrupt": 130, "solver": 1}  # by what stopped a run, whose result is written


def show_table(rows: Sequence[Row], heads: Row = (), right: Sequence[int] = ()) -> None:
    """Print rows of plain text. Without ``heads`` they are pairs of a name and a value."""
    table = Table(box=box.SIMPLE_HEAD, show_header=bool(heads), show_edge=False, pad_edge=False)
    for k, head in enumerate(heads or ["", ""]):
        table.add_column(_plain(head), justify="right" if k in right else "left", overflow="fold")
    for row in rows:
        table.add_row(*map(_plain, row))
    console = Console()
    if not console.is_terminal:
        console.width = 200  # a name folded in two cannot be searched for
    console.print(table, "")


def _plain(cell: str) -> Text:
    """Names from a file must act neither as markup nor as terminal control codes."""
    return Text(printable(cell))


def words_of_progress() -> Callable[[str], None]:
    """What prints a line on standard error. The longer the work has run, the fewer lines come."""
    start = due = time.monotonic()

    def line(words: str) -> None:
        nonlocal due
        if (now := time.monotonic()) >= due:
            due = now + pause_after(now - start)
            say(words)

    return line


def front_progress(tolerance: float) -> Callable[[int, float], None]:
    """What prints a line now and then on standard error, with the plans and the gap so far."""
    line = words_of_progress()
    return lambda plans, gap: line(front_so_far(plans, gap, f", aiming at {tolerance:g}"))


def front_so_far(plans: int, gap: float, after_gap: str = "") -> str:
    """Such as "3 plans, gap 0.120"."""
    state = f"gap {gap:.3f}{after_gap}" if math.isfinite(gap) else "no gap yet"
    return f"{plans} plan{'s' * (plans != 1)}, {state}"


def show_front(front: "Front") -> None:
    """The stored plans, what robustness costs, and the certificate."""
    from matrad_invrob.views.scorecard import price_table

    names = [axis.heading for axis in front._problem.axes]
    levels, values, relaxed = front.r, front.objectives, front.r_relaxed
    order = sorted(range(len(front)), key=lambda p: (levels[p], *values[:, p]))
    if len(front) <= _PLANS_LISTED:
        shown = {"r": levels} if relaxed is None else {"r": levels, "r relaxed": relaxed}
        shown = shown if front._problem.has_r else {}
        columns = [[f"{level:.3f}" for level in own] for own in shown.values()]
        columns += [[f"{value:.2f}" for value in own] for own in values]
        rows = [[str(p + 1), *(column[p] for column in columns)] for p in order]
        heads = ["Plan", *shown, *names]
        show_table(rows, heads, range(len(heads)))
    if front._price:
        _show_price(front._price, front.describe(1.0))
    elif table := price_table(front):
        click.echo("What robustness costs, from a balanced plan:")
        show_table(table.rows, table.heads, range(len(names) + 1))
    whose = "of the relaxed front " if front.method == "sdp" else ""
    gap = "none" if (proved := front._shown_gap()) is None else f"{proved:g}"
    scope = front.gap_scope and f", {front.gap_scope}"
    top = f", with r up to {levels.max():.3g} ({front.describe(levels.max())})."
    click.echo(
        f"{len(front)} plan{'s' * (len(front) != 1)}, each checked on every voxel"
        f"{top if front._problem.has_r else f'. {NO_R}'}\n"
        f"Proved gap {whose}{gap} (tolerance {front.tolerance:g}){scope}."
    )
    click.echo(front._problem.rests_on)


def _show_price(price: "Price", error: str) -> None:
    click.echo(f"The price of robustness: each figure with no error / at r = 1, which {error}.")
    rows = [
        [name, *(f"{none:.2f} / {full:.2f}" for none, full in pairs)]
        for name, pairs in price.figures.items()
    ]
    heads = ["Plan made for", *(f"r = {level:g}" for level in price.levels)]
    show_table(rows, heads, range(1, len(heads)))
    click.echo(f"{price.verdict}\n")


def show_objectives(found: "Plan | Assessment") -> None:
    """Each objective's value."""
    from matrad_invrob.goals.quantities import headed

    names, units = found.objective_names, found.objective_units
    if not (is_shared := len(set(units)) == 1):
        names = tuple(headed(name, [unit]) for name, unit in zip(names, units, strict=True))
    if rows := [(n, f"{value:.3f}") for n, value in zip(names, found.objectives, strict=True)]:
        show_table(rows, ["Objective", (is_shared and units[0]) or "Value"], [1])


def show_goals(
    goals: Sequence["GoalStatus"], idle: Sequence["Score"] = (), has_r: bool = True
) -> None:
    """Each bound as it is written, met or missed, and its margin."""
    from matrad_invrob.views.scorecard import criteria_table

    show_figures(*criteria_table(goals, idle, has_r))


def show_figures(heads: Row, rows: Sequence[Row]) -> None:
    """A table of names and figures, unless it is empty."""
    if rows:
        show_table(rows, heads, range(1, len(heads)))


def show_scorecard(card: "Scorecard", has_r: bool = True) -> None:
    """All but the warnings, which come as notes."""
    from matrad_invrob.views.scorecard import figure_tables, verdicts

    show_goals(card.criteria, card.idle, has_r)
    for table in figure_tables(card):
        show_figures(*table)
    for line in verdicts(card):
        click.echo(printable(line))


def show_plan(plan: "Plan") -> None:
    """A plan's objectives, its scorecard and its level."""
    if plan._problem.protocol.objectives:  # a sheet's other axes are in its scorecard
        show_objectives(plan)
    show_scorecard(plan.scorecard(), plan._problem.has_r)
    if plan.r_relaxed is not None:
        click.echo(f"On the relaxed front r = {plan.r_relaxed:.3f}. After projection:")
    click.echo(printable(f"Highest dose: {plan.hot_spot}."))
    if not plan._problem.has_r:
        click.echo(f"{NO_R} The plan was checked on every voxel.\n{plan.rests_on}")
        return
    limit = f" Limited by {bound}." if (bound := plan.limiting_bound()) else ""
    click.echo(f"r = {plan.r:.3f} ({plan.robustness}), checked on every voxel.{limit}")
    click.echo(plan.rests_on)


def show_optimum(plan: "Optimum") -> None:
    """A plan, the goals that its r covers, and how near the optimum it is."""
    show_plan(plan)
    if plan.r and plan._problem.has_r:
        others = [goal.label for goal in plan._problem.goals if goal.label not in plan.covered]
        covered = "; ".join(plan.covered) if others else "every goal"
        click.echo(f"r covers {covered}.")
        if others:
            click.echo(f"These count with no error: {'; '.join(others)}.")
    proof = "with no proof" if plan.stopped_by else "a local optimum, with no proof"
    if plan.lower_bound is not None:
        excess = max(plan.value - plan.lower_bound, 0)
        proof = f"proved to be at most {excess:.2g} above the optimum"
    proof = f"{proof} {plan.gap_scope}".strip()
    click.echo(f"{plan._sum_name} is {plan.value:.6g}, {proof}.")
