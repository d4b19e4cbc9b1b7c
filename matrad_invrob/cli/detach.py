"""``matrad-invrob detach``, for the plugin alone."""

from pathlib import Path

import click

from matrad_invrob.matrad.background import detach


@click.command("detach", hidden=True)
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.argument("caller", type=int)
@click.argument("words", nargs=-1, required=True)
def command(folder: Path, caller: int, words: tuple[str, ...]) -> None:
    """Start WORDS in the background, to be watched through files in FOLDER."""
    detach(folder, caller, words)
