"""A sheet for the phantom with beams, of which the organ's mean cannot be met."""

from tests.support.beam_case import constraints

MET = ["Organ D10 <= 47", "PTV D98 >= 47.5"]
LOST = "Organ mean <= 4"
TEXT = """
[targets]
PTV = 50

[[constraint]]
rank = 1
structure = "Organ"
dose_volume = "D10 <= 47"

[[constraint]]
rank = 2
structure = "PTV"
dose_volume = "D98 >= 95%"

[[constraint]]
rank = 3
structure = "Organ"
max_mean = 4
"""


def ranked(goals):
    """A protocol's tables for goals such as "PTV D95 >= 50", each in a rank of its own."""
    goals = [goal.replace(" m", " Dm") for goal in goals]
    return [table | {"rank": rank} for rank, table in enumerate(constraints(goals), 1)]
