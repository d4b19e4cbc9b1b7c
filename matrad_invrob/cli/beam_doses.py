"""``matrad-invrob beam-doses``, for the plugin alone."""

import click


@click.command("beam-doses", hidden=True)
@click.argument("workspace")
@click.argument("plan")
@click.option("--out", required=True, type=click.File("xb"))
def command(workspace: str, plan: str, out: click.File) -> None:
    """Write the dose of each of PLAN's beams, for a dij that matRad would misread."""
    import scipy.io

    from matrad_invrob.matrad.session.as_read import BeamDoses
    from matrad_invrob.matrad.workspace import load_case, load_weights
    from matrad_invrob.monitor import quietly

    with quietly():
        doses = BeamDoses(load_case(workspace)).of(load_weights(plan), scenarios=True)
    doses["dij"].pop("meta", None)  # which SciPy may not be able to write
    scipy.io.savemat(out, doses, long_field_names=True)
