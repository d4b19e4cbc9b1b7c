"""What became of a sheet's ranks: the criteria that were given up, and why."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple


class Obstacle(NamedTuple):
    """Why a criterion was missed."""

    words: str  # what stands in its way, and how sure that is
    is_proved: bool = False  # that no plan meets it beside those in its way


@dataclass(frozen=True)
class Settlement:
    """``missed`` is by the criterion's position among all bounds of the protocol."""

    count: int  # of the sheet's own criteria, which come before any bound that is added later
    missed: Mapping[int, Obstacle] = field(default_factory=dict)
    short_of_r: Obstacle | None = None  # if robustness has a rank, and r = 1 was not reached
    is_final: bool = True  # False if the search was stopped before its last rank
