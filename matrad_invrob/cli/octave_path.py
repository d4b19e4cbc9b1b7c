"""``matrad-invrob octave-path``."""

import click

from matrad_invrob.matrad.plugin import plugin_folder


@click.command("octave-path")
def command() -> None:
    """Print the folder to add to the path in MATLAB or Octave."""
    click.echo(plugin_folder())
