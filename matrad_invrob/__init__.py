"""Certified Pareto fronts of dose against robustness for matRad cases.

    case = load_case("liver.mat")
    front = compute_front(case, load_protocol("liver.toml"), tolerance=0.04)
    plan = front.pick(robustness=0.8, bounds={"Skin": 2.6})
    plan.save("plan.mat")

The names in ``__all__``, here and in ``matrad_invrob.intervals``, are the public interface. All
other modules may change.
"""

import importlib
from typing import Any

# Each module is imported when one of its names is first used, to keep start-up short.
_MODULES = {
    "errors": ["InfeasibleError", "InputError", "InvRobError", "InvRobWarning", "SolverError"],
    "matrad.goals": ["protocol_from_cst"],
    "matrad.session.client": ["MatRadDose", "MatRadSession"],
    "matrad.workspace": ["load_case", "load_weights"],
    "pareto.optimality": ["Verdict"],
    "planning.case": ["Case", "Grid", "Scenario", "Structure"],
    "planning.dvh": ["cumulative_dvh", "indicators"],
    "planning.evaluation": ["GoalStatus"],
    "planning.protocol.model": ["Beamlets", "Clustering", "Protocol", "Region", "Uncertainty"],
    "planning.protocol.file": ["load_protocol"],
    "planning.protocol.goals": ["Constraint", "Objective"],
    "study.assessment": ["Assessment", "assess"],
    "study.cohort.compute": ["compute_cohort"],
    "study.cohort.case": ["CaseResult"],
    "study.compute": ["compute_front"],
    "study.front": ["Front"],
    "study.loading": ["load_front", "load_plan"],
    "study.plan": ["Plan"],
    "study.unrefined": ["UnrefinedFront", "compute_unrefined_front"],
    "views.navigator.server": ["navigate"],
    "views.figures.dose": ["dose_figure"],
    "views.figures.dvh": ["dvh_figure"],
    "views.figures.front": ["front_figure", "price_figure", "save_figure"],
    "views.report": ["save_report"],
    "views.tables": ["save_dvh_csv", "save_front_csv", "save_indicators_csv"],
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
