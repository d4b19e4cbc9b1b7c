"""``matrad-invrob inspect``."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import click
import numpy as np

from matrad_invrob.cli import options
from matrad_invrob.cli.output import Row, show_table
from matrad_invrob.errors import InputError, warn
from matrad_invrob.files import atomic_write
from matrad_invrob.matrad.workspace import Workspace
from matrad_invrob.patient.case import Anatomy, Case, Grid, StoredGoal, Structure
from matrad_invrob.patient.grids import Resampler, structure_voxels
from matrad_invrob.patient.shadows import SKIN, in_shadow

if TYPE_CHECKING:
    from matrad_invrob.protocol.model import Protocol


@click.command("inspect")
@click.argument("workspace")
@click.argument("sheet", required=False)
@options.also
@click.option(
    "--draft",
    metavar="FILE",
    help="Write a protocol to edit: from the goals in cst, or SHEET with all that it implies.",
)
@options.force
def command(workspace: str, sheet: str | None, also: options.Files, draft: str | None) -> None:
    """Show the grids, beamlets, scenarios, structures and goals of WORKSPACE.

    With SHEET, a protocol, also what its [targets] imply for this patient.
    """
    if draft is not None:
        options.check_output(draft, [workspace, sheet, *also], None)
    protocol = options.protocol_of(sheet, None)
    found = Workspace([workspace, *also])
    case = None if found.lacks() else found.take_case()
    ct_grid = case.ct_grid if case else found.ct_grid()
    structures = case.structures if case else found.structures(ct_grid)

    facts = [("File", name) for name in (workspace, *also)]
    facts.append(("Variables", ", ".join(found.names) or "none"))
    if ct_grid:
        facts.append(("CT grid", _grid(ct_grid)))
    show_table([*facts, *(_facts(case) if case else [])])
    if case and case.scenarios:
        entries = [("scenario 1 (nominal)", f"{case.dose.nnz:,}")]
        entries += [(own.name, f"{own.dose.nnz:,}") for own in case.scenarios]
        show_table(entries, ["Scenario", "Entries"], right=[1])
    if structures:
        _show_structures(structures, case)
    if goals := [(s.name, *_goal(goal)) for s in structures for goal in s.goals]:
        show_table(goals, ["Structure", "Stored goal", "Penalty", "Robustness"], right=[2])
    elif structures:
        click.echo("cst holds no goals.")
    for sentence in found.lacks():
        click.echo(f"There is {sentence}")
    if protocol is not None:
        if not (structures and ct_grid):
            raise InputError(f"{workspace}: a sheet needs the patient's ct and cst.")
        anatomy = case._anatomy if case else Anatomy(tuple(structures), ct_grid, ct_grid)
        _show_implied(anatomy, protocol, Path(workspace).name, draft)
    elif draft is not None:
        _write_draft(structures, case, workspace, draft)
    elif case and goals:
        click.echo('For their plan, run "optimize". For their front, run "front --goals matrad".')


def _write_draft(
    structures: Sequence[Structure], case: Case | None, workspace: str, draft: str
) -> None:
    from matrad_invrob.matrad.goals.draft import draft_protocol

    if not structures:
        raise InputError(f"{workspace}: a draft needs the structures in cst.")
    _write(draft_protocol(structures, Path(workspace).name, case), draft)


def _show_implied(anatomy: Anatomy, protocol: "Protocol", name: str, draft: str | None) -> None:
    from matrad_invrob.matrad.goals.draft import draft_of_sheet
    from matrad_invrob.planning.resolved import ResolvedGoals

    own = protocol.resolved(structure.name for structure in anatomy.structures)
    goals = ResolvedGoals.resolve(anatomy, own, lambda _: ())
    rows = [(limit.place, limit.label, "limit") for limit in goals.limits]
    rows += [(aim.place, aim.label, f"penalty {aim.penalty:g}") for aim in goals.aims]
    if rows:
        show_table(rows, ["Key of [shape]", "Implied goal", "Kind"])
    else:
        click.echo("The protocol has no [targets], so it implies nothing.")
    if draft is not None:
        _write(draft_of_sheet(protocol, name, rows), draft)


def _write(text: str, draft: str) -> None:
    with atomic_write(draft) as stream:
        stream.write(text.encode(errors="replace"))
    click.echo(f"Wrote {draft}. Read and edit it before you use it.")


def _grid(grid: Grid) -> str:
    axes = grid.x, grid.y, grid.z
    counts = " x ".join(str(len(axis)) for axis in axes)
    steps = " x ".join(f"{np.diff(axis).mean():.4g}" if len(axis) > 1 else "-" for axis in axes)
    return f"{counts} voxels of {steps} mm (x, y, z)"


def _facts(case: Case) -> list[Row]:
    beamlets, entries = case.dose.shape[1], case.dose.nnz
    used = np.zeros(beamlets, dtype=bool)
    used[case.dose.indices] = True
    idle = f", {np.sum(~used):,} of them without dose" if not used.all() else ""
    if case.nonlinear_model:
        quantity = f"{case.nonlinear_model}, which is not linear in the weights"
    else:
        quantity = "physical dose" if case.rbe == 1 else f"constant RBE of {case.rbe:g}"
    facts: list[Row] = [
        ("Dose grid", _grid(case.dose_grid)),
        ("Modality", case.modality),
        ("Fractions", f"{case.fractions:g}"),
        ("Biology", quantity + "; with LET" * ("mLETDose" in case.biology)),
        ("Beamlets", f"{beamlets:,}{idle}"),
        ("Dose matrix", f"{entries:,} entries, {12 * entries / 1e6:,.1f} MB"),
        ("Scenarios", f"nominal and {len(case.scenarios)} more" if case.scenarios else "nominal"),
    ]
    if sizes := case.error_sizes:
        errors = f"shift {sizes.shift_mm:.3g} mm, range {sizes.range_percent:.3g} %"
        phases = f", {sizes.ct_phases} CT phases" if sizes.ct_phases > 1 else ""
        facts.append(("Largest errors", f"{errors} and {sizes.range_mm:.3g} mm{phases}"))
    for label, limit in ("Least weight", case.min_weight), ("Greatest weight", case.max_weight):
        if limit is not None:
            facts.append((label, f"{limit.min():g} to {limit.max():g}"))
    if case.matrices:
        facts.append(("Other matrices", ", ".join(case.matrices)))
    return facts


def _show_structures(structures: Sequence[Structure], case: Case | None) -> None:
    heads = ["Structure", "Type", "Priority", "CT voxels"]
    rows = [[s.name, s.kind, f"{s.priority:g}", f"{s.voxels.size:,}"] for s in structures]
    if case:
        heads += ["Unreached", "Dose voxels"]
        entries = np.diff(case.dose.indptr).astype(float)
        unreached = Resampler(case.dose_grid, case.ct_grid).apply(entries) == 0
        for row, structure in zip(rows, structures, strict=True):
            on_dose_grid = structure_voxels(case, structure.name, "dose")
            row += [f"{unreached[structure.voxels].sum():,}", f"{on_dose_grid.size:,}"]
    show_table(rows, heads, right=range(2, 6))
    if case and (faint := _faint(structures, case)):
        warn(
            f"Some target voxels get far less dose than their neighbours, or none: {faint}. {SKIN} "
            'To leave them out of the goals, put unreachable = "ignore" in the protocol.'
        )


def _faint(structures: Sequence[Structure], case: Case) -> str:
    open_dose, to_ct = (
        case.dose @ np.ones(case.dose.shape[1]),
        Resampler(case.dose_grid, case.ct_grid),
    )
    targets = (own for own in structures if own.kind == "TARGET" and len(own.voxels))
    counts = {s.name: in_shadow(open_dose, case.dose_grid, s.voxels, to_ct).sum() for s in targets}
    return ", ".join(f"{count:,} in {name}" for name, count in counts.items() if count)


def _goal(goal: StoredGoal) -> Row:
    if goal.undecoded:
        return f"unreadable. {goal.undecoded}", "", ""
    name = goal.class_name.rpartition(".")[2].removeprefix("matRad_")
    values = ", ".join(f"{p:g}" if isinstance(p, float) else str(p) for p in goal.parameters)
    penalty = "constraint" if goal.penalty is None else f"{goal.penalty:g}"
    return f"{name}({values})", penalty, goal.robustness
