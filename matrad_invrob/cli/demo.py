"""``matrad-invrob demo``."""

from importlib.resources import files

import click

from matrad_invrob.cli import options
from matrad_invrob.cli.output import front_progress, show_front, show_plan
from matrad_invrob.errors import InfeasibleError
from matrad_invrob.files import atomic_write, make_folder
from matrad_invrob.matrad.workspace import load_case
from matrad_invrob.protocol.file import load_protocol
from matrad_invrob.study.compute import compute_front

_TOLERANCE = 0.02
_SEGMENTS = 30  # six a beam, as is usual


@click.command("demo")
@options.with_default("--out", default="invrob-demo", metavar="DIR", help="Where the files go.")
@options.force
def command(out: str) -> None:
    """Compute the front of a built-in phantom, pick a plan and make it deliverable."""
    from matrad_invrob.views.delivery import in_words
    from matrad_invrob.views.figures.front import front_figure, save_figure

    folder = make_folder(out)
    for name, kind in [("front.mat", "front"), ("plan.mat", "plan"), ("front.png", "PNG figure")]:
        options.check_output(folder / name, [], kind)
    for name in ("demo.mat", "demo.toml"):
        if not (folder / name).exists():  # the user may have edited the protocol
            with atomic_write(folder / name) as stream:
                stream.write((files("matrad_invrob") / "data" / name).read_bytes())
    case, protocol = load_case(folder / "demo.mat"), load_protocol(folder / "demo.toml")
    front = compute_front(case, protocol, tolerance=_TOLERANCE, progress=front_progress(_TOLERANCE))
    front.save(folder / "front.mat")
    show_front(front)

    level = 0.8 * front.r.max()
    click.echo(f"\nA balanced plan at r = {level:.3g}:")
    plan = front.pick(robustness=level)
    plan.save(folder / "plan.mat")
    show_plan(plan)
    save_figure(front_figure(front, plan), folder / "front.png")

    try:
        deliverable = plan.deliver(_SEGMENTS, machine="generic")
    except InfeasibleError as error:  # under an edited protocol
        raise InfeasibleError(f"Wrote front.mat and plan.mat, but {error}") from None
    deliverable.save(folder / "deliverable.mat")
    click.echo(f"\nMade deliverable: {in_words(deliverable)}")
    click.echo(
        f"\nWrote front.mat, front.png, plan.mat and deliverable.mat to {folder}, beside the case "
        "and its protocol. Next:"
    )
    for words, command in [
        ("Sliders in a browser", f'navigate "{folder / "front.mat"}"'),
        ("A page about the plan", f'report "{folder / "deliverable.mat"}" --out report.html'),
        ("matRad's own goals", f'optimize "{folder / "demo.mat"}" --out optimum.mat'),
    ]:
        click.echo(f"  {words + ':':23}matrad-invrob {command}")
