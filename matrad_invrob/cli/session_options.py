"""What the commands that run matRad have in common."""

import functools
from collections.abc import Callable
from typing import Any

import click

from matrad_invrob.cli.heartbeat import say
from matrad_invrob.cli.options import with_default

Start = Callable[..., Any]  # opens a MatRadSession


class Numbers(click.ParamType):
    """Numbers separated by commas or spaces."""

    name = "numbers"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return [float(word) for word in value.strip("[] ").replace(",", " ").split()]
        except ValueError:
            self.fail(f'expected numbers separated by commas, got "{value}".', param, ctx)


def with_session(command: Callable[..., None]) -> Callable[..., None]:
    """Add the options that find matRad. The command gets ``start``, which opens the session."""

    @click.option("--matrad-root", metavar="FOLDER", help="matRad's folder. Default: MATRAD_ROOT.")
    @click.option(
        "--octave", metavar="PROGRAM", help="Default: OCTAVE_EXECUTABLE, else from the PATH."
    )
    @with_default(
        "--timeout", default=3600.0, metavar="SECONDS", help="Stop Octave after this long."
    )
    @functools.wraps(command)
    def wrapped(matrad_root: str | None, octave: str | None, timeout: float, **rest: Any) -> None:
        from matrad_invrob.matrad.session.client import MatRadSession

        start = functools.partial(
            MatRadSession, matrad_root, octave=octave, timeout=timeout, progress=say
        )
        command(start, **rest)

    return wrapped
