"""The measured r: how far the planned errors can be scaled up before a bound is missed."""

from collections.abc import Callable, Mapping

STEP = 0.05  # of the planned errors: a quarter of a millimetre in 5, far below any dose grid

Trial = tuple[int, float]  # an error's number, and its scale


def measured_level(
    count: int, known: Mapping[Trial, float], miss: Callable[[Trial], float], tolerance: float
) -> float:
    """The highest scale up to 1 at which none of ``count`` errors misses by more than tolerance.

    ``miss`` is dear, so the search follows one failing error down, and tries the others only
    there. Misses need not grow with the scale: a shift between two planes of the dose grid can be
    worse than a longer one. So half the result is tried too, and no smaller known scale fails.
    """
    known = dict(known)
    steps = [round(k * STEP, 10) for k in range(round(1 / STEP) + 1)]
    scales = sorted({*steps, *(scale for _, scale in known if scale <= 1)})
    while True:
        failures = [(scale, -gy, k) for (k, scale), gy in known.items() if gy > tolerance]
        lowest, _, failing = min(failures, default=(float("inf"), 0.0, -1))
        below = [scale for scale in scales if scale < lowest or scale == 0]
        held = max((s for k, s in known if k == failing and s < lowest), default=0.0)
        trials = []
        if failures and (between := [scale for scale in below if scale > held]):
            trials.append((failing, between[len(between) // 2]))
        worst = {
            k: max((gy for (j, _), gy in known.items() if j == k), default=0) for k in range(count)
        }
        half = min(steps, key=lambda step: abs(step - below[-1] / 2))
        for scale in (scale for scale in (below[-1], half) if 0 < scale <= below[-1]):
            trials += [(k, scale) for k in sorted(worst, key=worst.__getitem__, reverse=True)]
        trial = next((trial for trial in trials if trial not in known), None)
        if trial is None:
            return below[-1]
        known[trial] = miss(trial)
