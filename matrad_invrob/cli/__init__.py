"""The command line: argument parsing and printing only."""

import errno
import importlib
import sys
import warnings
from typing import Any

import click

from matrad_invrob.cli.heartbeat import heartbeat
from matrad_invrob.cli.process import importing
from matrad_invrob.errors import InfeasibleError, InputError, InvRobError, InvRobWarning

# Each has a module of its name, which is imported only when it runs, to keep start-up short.
_COMMANDS = """demo import inspect optimize front pick deliver export navigate report compare
assess evaluate batch dij dose octave-path detach beam-doses""".split()  # noqa: SIM905

_INTERRUPTED = 130  # as shells have it


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        with importing():
            return importlib.import_module(f"{__name__}.{cmd_name.replace('-', '_')}").command

    def invoke(self, ctx: click.Context) -> Any:
        with warnings.catch_warnings(), heartbeat():
            warnings.simplefilter("default", InvRobWarning)
            warnings.showwarning = _show_note
            try:
                return super().invoke(ctx)
            except InvRobError as error:
                if isinstance(error, InfeasibleError) and error.goals:
                    from matrad_invrob.cli.output import show_goals

                    click.echo("The nearest plan, which is not written:")
                    show_goals(error.goals)
                click.echo(f"Error: {error}", err=True)
                ctx.exit(error.exit_status)
            except KeyboardInterrupt:
                click.echo("Interrupted.", err=True)
                ctx.exit(_INTERRUPTED)
            except MemoryError:
                click.echo("Error: out of memory. Use a coarser grid or fewer beamlets.", err=True)
                ctx.exit(1)
            except OSError as error:
                if error.errno == errno.EPIPE:  # click ends quietly, as under "| head"
                    raise
                place = f"{error.filename}: " if error.filename else ""
                click.echo(f"Error: {place}{error.strerror or error}.", err=True)
                ctx.exit(InputError.exit_status)


def _show_note(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"Note: {message}", file=sys.stderr, flush=True)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="matrad-invrob")
def main() -> None:
    """What does robustness cost? Pareto fronts for matRad cases. For research use only."""
    for stream in (sys.stdout, sys.stderr):
        # A structure name must not stop the run on a console with a narrow code page.
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
