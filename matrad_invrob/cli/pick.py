"""``matrad-invrob pick``."""

from typing import Any

import click

from matrad_invrob.cli import numbers, options
from matrad_invrob.cli.output import show_plan, words_of_progress
from matrad_invrob.study.loading import load_front


@click.command("pick")
@click.argument("front_file", metavar="FRONT")
@click.option("--out", required=True, metavar="FILE", help="The plan file to write.")
@click.option(
    "--robustness", type=numbers.SHARE, metavar="R", help="At least this level, from 0 to 1."
)
@click.option(
    "--bound",
    "bounds",
    multiple=True,
    help='A bound on an objective, like "Skin<=2.6", or on a figure, like "Cord max<=20".',
)
@click.option("--relaxed", is_flag=True, help="Meet the wishes on an sdp front, then project.")
@click.option("--check", is_flag=True, help="Prove how far from optimal the plan is.")
@click.option("--reoptimize", is_flag=True, help="Improve the plan at its level, if that can be.")
@options.solver
@options.moved_workspace
@options.force
def command(
    front_file: str, out: str, check: bool, reoptimize: bool, workspace: options.Files, **how: Any
) -> None:
    """Pick a plan from FRONT.

    Where the wishes leave a choice, it is a balanced one or, for goals with penalties, the nearest
    to their optimum.
    """
    options.check_output(out, [front_file])
    front = load_front(front_file, workspace)
    options.check_output(out, front.case.paths)
    plan = front.pick(**how, progress=words_of_progress())
    options.check_output(out, [], "plan")
    if reoptimize:
        picked, plan = plan, plan.reoptimize(how["solver"])
        changes = zip(plan.objective_names, picked.objectives, plan.objectives, strict=True)
        for (name, old, new), unit in zip(changes, plan.objective_units, strict=True):
            change = f"{old:.3f} to {new:.3f} {unit}".strip()
            click.echo(f"Re-optimised at r = {picked.r:.3f}: {name} {change}.")
    verdict = plan.check(how["solver"]) if check else None
    plan.save(out)
    show_plan(plan)
    if verdict:
        click.echo(f"Optimality: epsilon = {verdict.epsilon:.2g} Gy. {verdict.reason}")
    click.echo(f"Wrote {out}.")
