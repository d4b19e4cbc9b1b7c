"""What may go wrong with the dose, and how a goal counts the scenarios.

A new error model is a class in this folder, and an entry in ``ERROR_MODELS``.
"""

from matrad_invrob.uncertainty.base import ErrorModel
from matrad_invrob.uncertainty.matrices import IntervalMatrices
from matrad_invrob.uncertainty.scenarios import EachScenario, ScenarioHull
from matrad_invrob.uncertainty.setup import SetupErrors
from matrad_invrob.uncertainty.shifts import Shifts

ERROR_MODELS: list[type[ErrorModel]] = [
    SetupErrors,
    Shifts,
    EachScenario,
    ScenarioHull,
    IntervalMatrices,
]
