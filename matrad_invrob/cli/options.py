"""Options and checks that several commands share."""

import os
from collections.abc import Iterable
from typing import TYPE_CHECKING

import click

from matrad_invrob.errors import InputError
from matrad_invrob.files import PathLike, check_writable, guarded_by
from matrad_invrob.study.files.replacing import check_replaceable, check_successor

if TYPE_CHECKING:
    from matrad_invrob.protocol.model import Protocol

_FORCED = "matrad_invrob.forced"


def _guard_outputs(context: click.Context, _: click.Parameter, is_given: bool) -> None:
    context.meta[_FORCED] = is_given
    # The root's context is closed even if this command's arguments are refused.
    context.find_root().with_resource(guarded_by(None if is_given else check_successor))


# Every command that writes takes this. Unless it is given, no file is replaced by another kind.
force = click.option(
    "--force",
    is_flag=True,
    expose_value=False,
    callback=_guard_outputs,
    help="Replace a file of another kind, or a write-protected one.",
)
also = click.option(
    "--also", multiple=True, metavar="FILE", help="Another file with variables of the workspace."
)
moved_workspace = click.option(
    "--workspace",
    multiple=True,
    metavar="FILE",
    help="Where the workspace is, if it has moved. Once for each of its files.",
)
method = click.option(
    "--method",
    type=click.Choice(["exact", "levels", "sdp"], case_sensitive=False),
    default="exact",
    show_default=True,
    help="Adaptive in r; the paper's steps of 0.04; or the paper's relaxation.",
)
tolerance = click.option(
    "--tolerance",
    type=float,
    default=0.04,
    show_default=True,
    help="The gap to prove, as a share of each objective's range.",
)
solver = click.option(
    "--solver",
    type=click.Choice(["interior", "highs", "clarabel", "mosek"], case_sensitive=False),
    default="interior",
    show_default=True,
    help="What solves the working set. highs takes linear goals only.",
)
memory_limit = click.option(
    "--memory-limit", type=float, metavar="GB", help="[default: what is free]"
)
goals = click.option(
    "--goals",
    type=click.Choice(["matrad"], case_sensitive=False),
    help="Take the goals in cst as they are, and not linear stand-ins for them.",
)
time_limit = click.option(
    "--time-limit", type=float, metavar="SECONDS", help="Stop then, with the gap proved so far."
)


def protocol_of(path: str | None, goals: str | None) -> "Protocol | None":
    """The protocol that a file and ``--goals`` ask for."""
    from matrad_invrob.protocol.file import load_protocol
    from matrad_invrob.protocol.model import Protocol

    protocol = None if path is None else load_protocol(path)
    return (protocol or Protocol())._changed(goals=goals) if goals else protocol


def is_forced() -> bool:
    """Whether the running command was given ``--force``."""
    return bool(click.get_current_context().meta[_FORCED])


def check_output(out: PathLike, inputs: Iterable[PathLike | None], *kinds: str | None) -> None:
    """Refuse an output before work is spent on it.

    It must be writable and no input. With ``kinds``, as ``kind_of`` names them, a file that is
    there must be of one of them, unless the command is forced.
    """
    check_writable(out)
    for given in inputs:
        if given and all(map(os.path.exists, (given, out))) and os.path.samefile(given, out):  # noqa: PTH121
            raise InputError(f"{out}: is an input of this command. Give another name.")
    if kinds and not is_forced():
        check_replaceable(out, *kinds)
