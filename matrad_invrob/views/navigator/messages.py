"""What the page is told, as data for JSON. Lists over sliders end with r."""

import base64
import math
from dataclasses import asdict
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from matrad_invrob.arrays import Matrix, Vector
from matrad_invrob.planning.clustering import Clusters
from matrad_invrob.planning.dvh import indicators
from matrad_invrob.planning.evaluation import goal_statuses, limiting
from matrad_invrob.planning.goals import Bound
from matrad_invrob.views.anatomy import shown_structures
from matrad_invrob.views.navigator.mixes import Mix
from matrad_invrob.views.navigator.session import Session, in_words
from matrad_invrob.views.navigator.slices import Plane, Slices

Message: TypeAlias = dict[str, Any]

_DVH_LEVELS = 1000
_PRICE_STEPS = 21


class Messages:
    """Reads a session for the page."""

    def __init__(self, session: Session) -> None:
        self._session, self._problem = session, session.problem
        self._colours = dict(shown_structures(self._problem))
        self._slices = Slices(self._problem, list(self._colours))
        self.planes = self._slices.planes(session.mix.dose())
        clustered = self._problem.protocol.clustering.enabled
        self._clusters = Clusters(self._problem) if clustered else None
        self._marks: list[Message] = [
            {"structure": list(self._colours).index(bound.structure), "label": bound.label} | mark
            for bound in self._problem.bounds
            if (mark := _mark(bound))
        ]
        # The dose axis never shrinks, so that it stays still while a slider moves.
        hottest = float(session.mix.dose().max())
        near = [mark["dose"] for mark in self._marks if mark["dose"] < 1.5 * hottest]
        self._top = 1.06 * max([hottest, *near]) or 1.0
        self._dvh(session.mix)  # k-means is slow, and the first frame should not wait for it

    def front(self) -> Message:
        """What changes only with ``revision``: the sliders, the stored plans and the pins."""
        session, front = self._session, self._session.front
        stored = {kind: self._shown(sliders.stored()) for kind, sliders in session.fronts.items()}
        at_zero = session.fronts[False].mixer.table(0.0)
        ends = np.hstack([*stored.values(), self._shown(np.vstack([at_zero, 0 * at_zero[0]]))])
        names = [*front.objective_names, "r"]
        gap = f"{math.ceil(front.gap * 1e3 - 1e-6) / 10:g} %" if front.gap < np.inf else None
        return {
            "revision": session.revision,
            "case": ", ".join(path.name for path in front.case.paths),
            "summary": f"{len(front)} plan{'s' * (len(front) != 1)} · {front.method} · "
            + (
                f"{'relaxed' if True in stored else 'proved'} gap {gap}" if gap else "no gap proved"
            ),
            "sliders": [
                {"name": name, "minimize": bool(sign > 0), "low": row.min(), "high": row.max()}
                for name, sign, row in zip(names, session.signs, ends, strict=True)
            ],
            "plans": stored[False].tolist(),
            "relaxedPlans": stored[True].tolist() if True in stored else None,
            "structures": [
                {"name": name, "colour": "#" + bytes(round(255 * c) for c in colour).hex()}
                for name, colour in self._colours.items()
            ],
            "marks": self._marks,
            "planes": self.planes,
            "pins": [
                {"name": name, "values": [*mix.objectives, mix.r], "dvh": self._dvh(mix)}
                for name, (_, mix) in sorted(session.pins.items())
            ],
        }

    def frame(self, plane: Plane, index: int) -> Message:
        """All that follows a slider at once."""
        session, mix, setting = self._session, self._session.mix, self._session.state.setting
        goals = goal_statuses(self._problem, mix.images, mix.r)
        limit, dvh = limiting(goals), self._dvh(mix)
        dose = self._slices.dose(mix.dose(), plane, index)
        return {
            "serial": session.serial,
            "revision": session.revision,
            "values": [*mix.objectives, mix.r],
            "words": self._problem.model.describe(mix.r),
            "rRelaxed": mix.r_relaxed,
            "thumbs": self._shown(setting.values).tolist(),
            "bounds": [b if math.isfinite(b) else None for b in self._shown(setting.bounds)],
            "locked": setting.locked[session.shown].tolist(),
            "moved": session.state.moved,
            "goals": [asdict(goal) | {"limiting": goal is limit} for goal in goals],
            "dvh": dvh,
            "dose": _packed(dose / self._top),
            "canUndo": bool(session.history),
            "verdict": session.verdict and in_words(session.verdict),
            "job": session.job and session.job.status(),
        }

    def details(self) -> Message:
        """What takes longer, and follows once a slider rests. Needs no guard from the caller."""
        session = self._session
        with session.guard:
            state, sliders, mix = session.state, session.sliders, session.mix
        reach = [
            sliders.reach(state.origin if k == state.moved and state.origin else state.setting, own)
            for k, own in enumerate(session.shown)
        ]
        levels, values = sliders.price(state.setting, _PRICE_STEPS)
        losses = (values - state.setting.values[:-1, None])[: len(self._problem.aims)]
        return {
            "reach": np.sort(session.signs[:, None] * reach + 0.0).tolist(),
            "price": {
                "levels": levels.tolist(),
                "words": [self._problem.model.describe(level) for level in levels],
                "losses": losses.tolist(),
            },
            "indicators": [indicators(mix.dose(name), (98, 95, 2)) for name in self._colours],
        }

    def anatomy(self, plane: Plane, index: int) -> Message:
        """The CT and the outlines in one slice."""
        ct = self._slices.ct(plane, index)
        return {
            "ct": None if ct is None else _packed(ct / 255),
            "contours": [
                [line.round(4).ravel().tolist() for line in lines]
                for lines in self._slices.contours(plane, index)
            ],
        }

    def _shown(self, values: Vector | Matrix) -> Any:
        """The rows of the sliders on the page, never negated."""
        return (self._session.signs * values[self._session.shown].T).T + 0.0

    def _dvh(self, mix: Mix) -> Message:
        while True:
            levels = np.linspace(0, self._top, _DVH_LEVELS)
            curves = np.reshape(
                [mix.dvh(name, levels) for name in self._colours], (-1, len(levels))
            )
            if not curves[:, -1].any():
                break
            self._top *= 1.1
        clustered = self._clusters and _packed(
            [mix.clustered_dvh(self._clusters, name, levels) / 100 for name in self._colours]
        )
        return {"top": self._top, "curves": _packed(curves / 100), "clustered": clustered}


def _packed(shares: ArrayLike) -> Message:
    """A matrix of numbers from 0 to 1, in 16 bits each. None that is positive becomes 0."""
    codes = np.ceil(np.atleast_2d(shares).clip(0, 1) * 65535).astype("<u2")
    return {"shape": codes.shape, "data": base64.b64encode(codes.tobytes()).decode()}


def _mark(bound: Bound) -> Message | None:
    """Where a bound lies in the DVH, and whether the curve itself must pass it."""
    figure, side = bound.dose_volume, "upper" if bound.upper else "lower"
    if figure is not None and figure.limit is not None:
        dose, volume = (figure.limit, figure.at)[:: 1 if figure.letter == "D" else -1]
        return {"dose": dose, "volume": volume, "kind": side}
    volumes, passes = bound.measure.volumes, bound.measure.is_voxelwise
    if volumes is None or (passes and bound.dose <= 0):
        return None
    return {"dose": bound.dose, "volume": sum(volumes) / 2, "kind": side if passes else "mean"}
