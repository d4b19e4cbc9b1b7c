"""``matrad-invrob deliver``."""

from typing import Any

import click
import numpy as np

from matrad_invrob.cli import numbers, options
from matrad_invrob.cli.output import EXIT_STATUS, show_plan, show_table
from matrad_invrob.cli.process import keep_freed_memory
from matrad_invrob.delivery.deliver import MIN_SEGMENT_WEIGHT, MU_PER_WEIGHT
from matrad_invrob.delivery.machine import load_machine
from matrad_invrob.delivery.segments import Segments
from matrad_invrob.goals.quantities import headed
from matrad_invrob.names import printable
from matrad_invrob.study.loading import load_plan
from matrad_invrob.study.plans.optimum import Optimum
from matrad_invrob.study.plans.plan import Deliverable
from matrad_invrob.views.delivery import limits_in_words


@click.command("deliver")
@click.argument("plan_file", metavar="PLAN")
@click.option("--out", required=True, metavar="FILE", help="The plan file to write.")
@click.option("--segments", type=int, metavar="N", help="Photons: at most so many, over all beams.")
@options.machine
@click.option(
    "--min-segment-weight",
    type=numbers.PLAIN,
    metavar="W",
    help=f"Photons: the least weight of a segment.  [default: {MIN_SEGMENT_WEIGHT:g}]",
)
@click.option(
    "--max-total-weight",
    type=numbers.PLAIN,
    metavar="W",
    help="Photons: a limit on the segments' total.  [default: about what the fluence needs]",
)
@click.option(
    "--mu-per-weight",
    type=numbers.PLAIN,
    metavar="MU",
    help=f"Photons: the monitor units of a weight of 1.  [default: {MU_PER_WEIGHT:g}]",
)
@click.option(
    "--min-weight",
    type=numbers.PLAIN,
    metavar="W",
    help="Particles: each spot is 0 or at least this.  [default: from dij.minMU]",
)
@options.time_limit
@options.moved_workspace
@options.force
def command(plan_file: str, out: str, workspace: options.Files, **settings: Any) -> None:
    """Make PLAN deliverable, under its own goals and at its own r."""
    options.check_output(out, [plan_file], "plan")
    if (machine := settings["machine"]) is not None:
        options.check_output(out, [machine])
        settings["machine"] = load_machine(machine)
    keep_freed_memory()
    source = load_plan(plan_file, workspace)
    options.check_output(out, source._problem.case.paths)
    plan = source.deliver(**settings)
    plan.save(out)
    show_plan(plan)
    click.echo()
    _show_cost(plan)
    if plan.segments is not None:
        _show_segments(plan, plan.segments)
    elif spots := plan.spots:
        layers = f", in {spots.layers_used} of {spots.layers_planned} energy layers"
        layers *= bool(spots.layers_planned)
        click.echo(f"{spots.used} of {spots.planned} spots are left{layers}.")
    click.echo(printable(limits_in_words(plan)))
    click.echo(f"Wrote {out}.")
    if plan.stopped_by == "interrupt":
        click.get_current_context().exit(EXIT_STATUS[plan.stopped_by])


def _show_cost(plan: Deliverable) -> None:
    units = plan.objective_units
    heads = ["Cost of delivery", headed("Fluence plan", units), headed("Given up", units)]
    figures = zip(plan.objective_names, plan.fluence.objectives, plan.cost, plan.loss, strict=True)
    rows = [(name, f"{gy:.3f}", f"{cost:+.3f}", f"{loss:+.4f}") for name, gy, cost, loss in figures]
    if rows:
        show_table(rows, [*heads, f"Share of {plan._preference.whole}"], [1, 2, 3])
    if isinstance(free := plan.fluence, Optimum):
        click.echo(f"{free._sum_name} is {plan.value:.6g}, against {free.value:.6g}.")


def _show_segments(plan: Deliverable, segments: Segments) -> None:
    def row(name: str, own: Any) -> list[str]:
        weight, units = segments.weight[own].sum(), segments.monitor_units[own].sum()
        return [name, str(np.sum(own)), f"{weight:.2f}", f"{units:.0f}"]

    rows = [
        row(f"{number + 1} (gantry {beam.gantry:g}, couch {beam.couch:g})", segments.beam == number)
        for number, beam in enumerate(plan._problem.case.beams)
    ]
    rows.append(row("All", segments.beam >= 0))
    show_table(rows, ["Beam", "Segments", "Weight", "MU per fraction"], [1, 2, 3])
