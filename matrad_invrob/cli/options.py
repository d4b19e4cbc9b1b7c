"""Options and checks that several commands share."""

import os
from collections.abc import Iterable
from functools import partial
from typing import TYPE_CHECKING

import click

from matrad_invrob.cli import numbers
from matrad_invrob.errors import InputError
from matrad_invrob.files import PathLike, check_writable, guarded_by
from matrad_invrob.study.files.replacing import check_replaceable, check_successor

if TYPE_CHECKING:
    from matrad_invrob.protocol.model import Protocol

Files = tuple[str, ...]  # of an option that is given once for each
_FORCED = "matrad_invrob.forced"


def _guard_outputs(context: click.Context, _: click.Parameter, is_given: bool) -> None:
    context.meta[_FORCED] = is_given
    # The root's context is closed even if this command's arguments are refused.
    context.find_root().with_resource(guarded_by(None if is_given else check_successor))


with_default = partial(click.option, show_default=True)
with_files = partial(click.option, multiple=True, metavar="FILE")

# Every command that writes takes this. Unless it is given, no file is replaced by another kind.
force = click.option(
    "--force",
    is_flag=True,
    expose_value=False,
    callback=_guard_outputs,
    help="Replace a file of another kind, or a write-protected one.",
)
also = with_files("--also", help="Another file with variables of the workspace.")
moved_workspace = with_files(
    "--workspace", help="Where the workspace is, if it has moved. Once for each of its files."
)
method = with_default(
    "--method",
    type=click.Choice(["exact", "levels", "sdp"], case_sensitive=False),
    default="exact",
    help="Adaptive in r; the paper's steps of 0.04; or the paper's relaxation.",
)
tolerance = with_default(
    "--tolerance",
    type=numbers.SHARE,
    default=0.04,
    help="The gap to prove, as a share of each objective's range.",
)
solver = with_default(
    "--solver",
    type=click.Choice(["interior", "highs", "clarabel", "mosek"], case_sensitive=False),
    default="interior",
    help="What solves the working set. highs takes linear goals only.",
)
memory_limit = click.option(
    "--memory-limit", type=numbers.GIGABYTES, metavar="GB", help="[default: what is free]"
)
goals = click.option(
    "--goals",
    type=click.Choice(["matrad"], case_sensitive=False),
    help="Take the goals in cst as they are, and not linear stand-ins for them.",
)
shift = click.option(
    "--shift",
    metavar="MM",
    help="Like --setup, but along one axis at a time, and for photons only.",
)
setup = click.option(
    "--setup",
    metavar="MM",
    help="Let r = 1 be any setup error of up to this size, or of X,Y,Z, in any direction.",
)
figures = click.option(
    "--figures", metavar="DIR", help="Also write the figures (PNG, PDF, SVG) and CSV files there."
)
machine = click.option(
    "--machine", metavar="FILE", help='The machine whose limits to keep: its file, or "generic".'
)
time_limit = click.option(
    "--time-limit", type=numbers.SECONDS, metavar="SECONDS", help="Stop then, with the best so far."
)


def protocol_of(
    path: str | None, goals: str | None, shift: str | None = None, setup: str | None = None
) -> "Protocol | None":
    """The protocol that a file, ``--goals``, ``--shift`` and ``--setup`` ask for."""
    from matrad_invrob.protocol.file import load_protocol
    from matrad_invrob.protocol.model import Protocol

    protocol = None if path is None else load_protocol(path)
    if goals:
        protocol = (protocol or Protocol())._changed(goals=goals)
    return with_errors(protocol, shift, setup)


def with_errors(
    protocol: "Protocol | None", shift: str | None, setup: str | None
) -> "Protocol | None":
    """The protocol with the setup error of ``--shift`` or of ``--setup``."""
    from matrad_invrob.study.meaning import with_setup_error

    if shift is not None and setup is not None:
        raise InputError("give --setup or --shift, but not both.")
    name, sizes = ("setup", setup) if shift is None else ("shift", shift)
    try:
        return protocol if sizes is None else with_setup_error(protocol, f"{name}_mm", sizes)
    except InputError as error:
        raise InputError(f"--{name}: {error.args[0]}") from None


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
