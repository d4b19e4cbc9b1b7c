"""``--shift``, for the commands that take a protocol."""

from typing import TYPE_CHECKING

import click

from matrad_invrob.errors import InputError

if TYPE_CHECKING:
    from matrad_invrob.protocol.model import Protocol

shift_option = click.option(
    "--shift",
    metavar="MM",
    help="Let r = 1 be a setup error of this size, or of X,Y,Z along the axes. Photons only.",
)


def with_shift(protocol: "Protocol | None", shift: str | None) -> "Protocol | None":
    """The protocol with that setup error beside its relative one, and in place of any other."""
    from matrad_invrob.protocol.model import Protocol, Uncertainty

    if shift is None:
        return protocol
    protocol = protocol or Protocol()
    fields = protocol.uncertainty.model_dump(include={"relative", "relative_by_structure"})
    fields["shift_mm"] = shift
    try:
        return protocol._changed(uncertainty=Uncertainty(**fields))
    except InputError as error:
        raise InputError(f"--shift: {error.args[0]}") from None
