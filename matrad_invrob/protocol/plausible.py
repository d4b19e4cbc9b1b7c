"""Notes on doses that are read as they are written, but are unlikely beside the prescription."""

from collections.abc import Callable, Iterable, Iterator

from matrad_invrob.goals.goal import Bound, Goal

# Multiples of the highest prescription.
_MOST_WANTED = 1.15  # that a structure is asked to get
_MOST_ALLOWED = 1.2  # that a limit allows, if its number is a usual one in per cent
_MOST_STEREOTACTIC = 1.7  # and otherwise
_LEAST_IN_TARGET = 0.15
_LEAST_CENTIGRAY = 200.0
_USUAL_PER_CENT = 90.0, 125.0


def unlikely_doses(
    goals: Iterable[Goal], prescription: float, is_stated: bool, is_target: Callable[[str], bool]
) -> Iterator[str]:
    """A note on each goal whose dose was probably meant in another unit.

    A prescription that is not stated may be a mere floor, beside which a lax ceiling is no slip.
    """
    for goal in goals:
        if goal.quantity or goal.zone or goal.is_void or not goal.measure.reads_dose:
            continue
        dose, wants_dose = _dose_of(goal), goal.wants_dose
        if not is_stated and dose < _USUAL_PER_CENT[0]:
            continue
        if dose > _most(dose, wants_dose) * prescription:
            yield _too_high(goal, dose, prescription)
        elif 0 < dose < _LEAST_IN_TARGET * prescription and is_target(goal.structure):
            meant = f'"{100 * dose:g}%"' if dose < _MOST_STEREOTACTIC else "that of all fractions"
            yield (
                f"{goal.label}: {dose:g} Gy is far below the prescription of {prescription:g} Gy. "
                f"Doses are in Gy for the whole course, so you may mean {meant}."
            )


def _dose_of(goal: Goal) -> float:
    """The dose that it names: its threshold if it has one, and else its limit."""
    if goal.dose_volume:
        return goal.dose_volume.dose
    return goal.measure.reference or (
        goal.dose if isinstance(goal, Bound) and _is_level(goal) else 0
    )


def _is_level(bound: Bound) -> bool:
    """Whether its limit is a dose, and not a distance from one."""
    return not hasattr(bound.measure, "threshold")


def _most(dose: float, wants_dose: bool) -> float:
    if not _USUAL_PER_CENT[0] <= dose <= _USUAL_PER_CENT[1]:
        return _MOST_STEREOTACTIC
    return _MOST_WANTED if wants_dose else _MOST_ALLOWED


def _too_high(goal: Goal, dose: float, prescription: float) -> str:
    figure = goal.dose_volume
    before = figure.letter if figure and figure.letter != "D" else ""
    is_per_cent = dose <= 100 * _MOST_STEREOTACTIC
    words = (
        f"{goal.label}: {dose:g} is read in Gy, far above the prescription of {prescription:g} Gy."
    )
    if not is_per_cent and dose < _LEAST_CENTIGRAY:
        return words
    unit, name = ("%", "per cent of it") if is_per_cent else ("cGy", "centigray")
    gy = dose / 100 * (prescription if is_per_cent else 1)
    return f'{words} For {name}, which is {gy:.4g} Gy, write "{before}{dose:g}{unit}".'
