"""What the public interface says of a front, a plan or an evaluation, as plain data."""

import numpy as np

from matrad_invrob import Assessment, Deliverable, Evaluation, Front, Optimum, Plan

_GOAL = "label nominal worst margin holds_up_to figures unit met"


def figures_of(result):
    """All but what its file holds as a plain variable, such as the weights."""
    figures = {}
    for kind, read in _READERS.items():
        if isinstance(result, kind):
            figures |= read(result)
    return figures


def _plain(value):
    if isinstance(value, dict):
        return {key: _plain(own) for key, own in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(own) for own in value]
    return value.item() if isinstance(value, np.generic) else value


def _taken(source, names):
    return source and {name: _plain(getattr(source, name)) for name in names.split()}


def _front(front):
    names = "r objectives objective_names gap gap_scope r_relaxed method tolerance"
    return _taken(front, names) | {"price": _plain(front.price([0, front.r.max() / 2]))}


def _plan(plan):
    return _taken(plan, "r objectives objective_names r_relaxed robustness") | {
        "goals": [_taken(goal, _GOAL) for goal in plan.goals()],
        "hot_spot": _taken(plan.hot_spot, "dose position structures prescription"),
        "indicators": _plain(plan.indicators("PTV")),
    }


def _deliverable(plan):
    return _taken(plan, "cost loss value") | {
        "fluence": figures_of(plan.fluence),
        "segments": _taken(plan.segments, "beam weight monitor_units pair_z left right"),
        "spots": _taken(plan.spots, "used planned layers_used layers_planned least_weight"),
    }


def _assessment(assessment):
    goals = [_taken(goal, _GOAL) for goal in assessment.goals]
    return _taken(assessment, "r objectives objective_names") | {"goals": goals}


def _evaluation(evaluation):
    names = "description scenarios errors quantity wanted is_sample is_complete tolerance r"
    goal = "label unit limit upper figures misses is_exempt worst met"
    return _taken(evaluation, f"{names} measured_r misses_at_r") | {
        "goals": [_taken(own, goal) for own in evaluation.goals],
        "pass_rate": _taken(evaluation.pass_rate, "passed count interval"),
        "structures": [_taken(own, "name kind") for own in evaluation.structures],
    }


_READERS = {
    Front: _front,
    Plan: _plan,
    Optimum: lambda plan: _taken(plan, "value lower_bound gap_scope covered"),
    Deliverable: _deliverable,
    Assessment: _assessment,
    Evaluation: _evaluation,
}
