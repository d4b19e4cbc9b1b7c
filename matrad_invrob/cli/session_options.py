"""What the commands that run matRad have in common."""

import functools
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import click

from matrad_invrob.cli import numbers
from matrad_invrob.cli.heartbeat import say
from matrad_invrob.cli.options import with_default
from matrad_invrob.errors import InputError

Start = Callable[..., Any]  # opens a MatRadSession


def with_session(command: Callable[..., None]) -> Callable[..., None]:
    """Add the options that find matRad. The command gets ``start``, which opens the session."""

    @click.option("--matrad-root", metavar="FOLDER", help="matRad's folder. Default: MATRAD_ROOT.")
    @click.option(
        "--octave", metavar="PROGRAM", help="Default: OCTAVE_EXECUTABLE, else from the PATH."
    )
    @with_default(
        "--timeout",
        type=numbers.SECONDS,
        default=3600.0,
        metavar="SECONDS",
        help="Stop Octave after this long.",
    )
    @functools.wraps(command)
    def wrapped(matrad_root: str | None, octave: str | None, timeout: float, **rest: Any) -> None:
        from matrad_invrob.matrad.session.client import MatRadSession

        start = functools.partial(
            MatRadSession, matrad_root, octave=octave, timeout=timeout, progress=say
        )
        command(start, **rest)

    return wrapped


def check_one_place(scheduler: str | None, workers: int | None) -> None:
    """Refuse values of ``--scheduler`` and ``--workers`` that do not say where to run."""
    if scheduler is not None and workers is not None:
        raise InputError("--workers is for this machine, and a scheduler has its own. Give one.")
    if scheduler is not None and not scheduler.strip():
        raise InputError("--scheduler is empty. Give an address, or leave the option out.")


scheduler = click.option(
    "--scheduler", metavar="ADDRESS", help="A Dask scheduler. [default: this machine]"
)


def with_pool(command: Callable[..., None]) -> Callable[..., None]:
    """Like ``with_session``, for a command that spreads its work over several Octaves."""

    @scheduler
    @click.option(
        "--workers",
        type=click.IntRange(min=1),
        metavar="N",
        help="Octaves at a time on this machine. [default: as cores and memory allow]",
    )
    @with_session
    @functools.wraps(command)
    def wrapped(start: Start, scheduler: str | None, workers: int | None, **rest: Any) -> None:
        check_one_place(scheduler, workers)

        @contextmanager
        def start_pool(**settings: Any) -> Iterator[Any]:
            with ExitStack() as stack:
                if scheduler is not None:
                    from matrad_invrob.study.cohort.cluster import dask_executor

                    settings["executor"] = stack.enter_context(dask_executor(scheduler, None, ()))
                yield stack.enter_context(start(workers=workers, **settings))

        command(start_pool, **rest)

    return wrapped


resolution = click.option(
    "--resolution",
    type=numbers.LENGTHS,
    metavar="MM",
    help="Resample a DICOM patient to these steps: one value, or X,Y,Z.  [default: the CT's]",
)
