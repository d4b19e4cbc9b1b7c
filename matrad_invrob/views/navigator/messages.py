"""What the page is told, as data for JSON. Lists over sliders end with r."""

import base64
import math
from collections.abc import Sequence
from dataclasses import asdict
from functools import cache, lru_cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from matrad_invrob.arrays import Matrix, Vector
from matrad_invrob.goals.dvh import indicators
from matrad_invrob.planning.scorecard import Scorecard
from matrad_invrob.planning.statuses import lasting_notes, limiting
from matrad_invrob.study.plans.plan import Deliverable
from matrad_invrob.study.plans.wishes import example_bound
from matrad_invrob.views import delivery
from matrad_invrob.views.beam_maps import beam_maps, field_of
from matrad_invrob.views.biology import maps_of
from matrad_invrob.views.landmarks import full_dose, isodoses, landmarks
from matrad_invrob.views.navigator.mixes import CheckedMix, Mix
from matrad_invrob.views.navigator.scenes import Scene, other_names
from matrad_invrob.views.navigator.session import Session
from matrad_invrob.views.navigator.slices import Plane, level_lines
from matrad_invrob.views.navigator.stages import Stage
from matrad_invrob.views.navigator.washes import Wash, washes_of
from matrad_invrob.views.scorecard import (
    Table,
    figure_tables,
    judged_briefly,
    others_table,
    verdicts,
    worst_table,
)
from matrad_invrob.views.tables import summed_goals

Message: TypeAlias = dict[str, Any]

_DVH_LEVELS = 1000
_MOVING_LEVELS = 300  # while a slider moves: one for every second pixel
_PRICE_STEPS = 21


class Messages:
    """Reads a session for the page."""

    def __init__(self, session: Session, machines: Sequence[str] = ()) -> None:
        self._machines, maps = list(machines), maps_of(session.stage.problem)
        self._washes_of = lru_cache(1)(lambda problem: washes_of(problem, maps))
        self._full = full_dose(session.problem, session.mix.dose())
        self._session, self._scene_of = session, cache(Scene)
        self.planes = self._scene.slices.planes(session.mix.dose())
        # The dose axis never shrinks, so that it stays still while a slider moves.
        hottest = float(session.mix.dose().max())
        near = [mark["dose"] for mark in self._scene.marks if mark["dose"] < 1.5 * hottest]
        self._top = 1.06 * max([hottest, *near]) or 1.0
        self._lines, self._meaning = isodoses(session.problem, session.mix.dose())
        self._beams = beam_maps(session.problem.case)
        # k-means is slow, and the first frame should not wait for it.
        self._dvh(session.mix, self._scene, sampled=True)

    @property
    def _scene(self) -> Scene:
        return self._scene_of(self._session.problem, self._session.extra)

    def washes(self) -> list[Wash]:
        """What the viewer offers."""
        return self._washes_of(self._session.problem)

    def front(self) -> Message:
        """What changes only with ``revision``: the sliders, the stored plans and the pins."""
        session, stage, scene = self._session, self._session.stage, self._scene
        stored = {kind: self._shown(sliders.stored()) for kind, sliders in stage.sliders.items()}
        # The tracks keep the span of the opened front, so that they show what a bound takes away.
        stages = {stage, session.stages[0], *(state.stage for state, _ in session.pins.values())}
        front, ends = stage.front, np.hstack([self._ends(own) for own in stages])
        names, problem = session.names, stage.problem
        where = (
            " of the dose grid" * (problem.protocol.grid == "dose")
            + ", up to its r" * problem.has_r
        )
        gap = None if (shown := front._shown_gap(3)) is None else f"{100 * shown:g} %"
        proof = f"{'relaxed' if True in stored else 'proved'} gap {gap} {front.gap_scope}"
        return {
            "revision": session.revision,
            "case": ", ".join(path.name for path in front.case.paths),
            "summary": f"{len(front)} plan{'s' * (len(front) != 1)} · {front.method} · "
            + (proof.strip() if gap else "no gap proved"),
            "restsOn": problem.rests_on,
            "welcome": f"Move a slider. Every plan shown keeps its bounds on every voxel{where}.",
            "hasR": problem.has_r,
            "example": example_bound(problem),
            "others": other_names(problem, session.extra),
            "meanings": [axis.meaning for axis in problem.axes],
            "weightUnit": "per fraction" if front.case._is_photons else "x 10⁶ particles",
            "sliders": [
                {
                    "name": name,
                    "unit": unit,
                    "minimize": bool(sign > 0),
                    "low": row.min(),
                    "high": row.max(),
                }
                for name, unit, sign, row in zip(
                    names, (*front.objective_units, ""), session.signs, ends, strict=True
                )
            ],
            "sums": [summed_goals(axis) for axis in stage.problem.axes],
            "added": list(stage.added),
            "price": stage.price and asdict(stage.price) | {"error": front.describe(1.0)},
            "plans": stored[False].tolist(),
            "relaxedPlans": stored[True].tolist() if True in stored else None,
            "structures": [
                {"name": name, "colour": "#" + bytes(round(255 * c) for c in colour).hex()}
                for name, colour in scene.colours.items()
            ],
            "marks": scene.marks,
            "planes": self.planes,
            "isodoses": {"lines": [own._asdict() for own in self._lines], "meaning": self._meaning},
            "beams": self._beam_places() if self._beams else None,
            "hasLeaves": front.case.modality.lower() in ("photons", "unknown"),
            "machines": self._machines,
            "maps": [own.name for own in self.washes()[1:]],
            "delivery": session.state.delivered and self._delivery(session.state.delivered),
            "pins": [
                {
                    "name": name,
                    "values": [*mix.objectives, mix.r],
                    "dvh": self._dvh(mix, scene),
                    "goals": {g.label: judged_briefly(g, 1) for g in mix.goals()},
                }
                for name, (_, mix) in sorted(session.pins.items())
            ],
        }

    def frame(self, plane: Plane, index: int, wash: Wash) -> Message:
        """All that follows a slider at once."""
        session, mix, setting = self._session, self._session.mix, self._session.state.setting
        self._top = max(self._top, 1.01 * mix.hot_spot.dose)  # a sample may miss it
        goals = mix.goals()
        limit, dvh, spot = limiting(goals), self._dvh(mix, self._scene, True), mix.hot_spot
        title, values = wash.of(mix)
        picture = self._scene.slices.dose(values, plane, index)
        dose = picture if wash.is_dose else self._scene.slices.dose(mix.dose(), plane, index)
        top = dvh["top"] if wash.is_dose else float(values.max()) or 1.0
        thumbs = mix.minimised() if session.state.own else setting.values
        return {
            "serial": session.serial,
            "stamp": session.stamp,
            "remark": session.remark.strip(),
            "revision": session.revision,
            "values": [*mix.objectives, mix.r],
            "words": mix.problem.model.describe(mix.r),
            "rRelaxed": mix.r_relaxed,
            "thumbs": self._shown(thumbs).tolist(),
            "bounds": [b if math.isfinite(b) else None for b in self._shown(setting.bounds)],
            "locked": setting.locked[session.shown].tolist(),
            "moved": session.state.moved,
            "goals": [
                asdict(goal)
                | {"limiting": goal is limit, "texts": [judged_briefly(goal, k) for k in (0, 1)]}
                for goal in goals
            ],
            "dvh": dvh,
            "dose": _packed(dose / dvh["top"]),
            "map": None if wash.is_dose else {"values": _packed(picture / top)},
            "wash": {"title": title, "unit": wash.unit, "top": top},
            "isodoses": _flat(level_lines(dose, [line.dose for line in self._lines])),
            "hotSpot": {
                "words": spot.warning or f"The highest dose is {spot}.",
                "isWarning": bool(spot.warning),
            },
            "beams": self._beam_weights(mix.products.x) if self._beams else None,
            "canUndo": bool(session.history),
            "verdict": session.verdict,
            "job": session.job and session.job.status(),
        }

    def reading(self, wash: Wash, plane: Plane, index: int, across: float, down: float) -> Message:
        """The value in one voxel, in words."""
        value = self._scene.slices.at(wash.of(self._session.mix)[1], plane, index, across, down)
        words = f"{wash.name} {value:.2f} {wash.unit}".strip()
        return {
            "words": f"{value:.1f} Gy ({value / self._full:.0%})".replace("%", " %")
            if wash.is_dose
            else words
        }

    def details(self) -> Message:
        """What takes longer, and follows once a slider rests. Needs no guard from the caller."""
        session = self._session
        with session.guard:
            state, sliders, mix = session.state, session.sliders, session.mix
            scene, revision = self._scene, session.revision
        extents = [sliders.extent(state.start_of(k), own) for k, own in enumerate(session.shown)]
        levels, values = sliders.price(state.setting, _PRICE_STEPS)
        nominal = mix.dose()
        here = mix.minimised() if state.own else state.setting.values
        worst = worst_table(mix.problem, mix.products, mix.r)
        others = others_table(mix.problem, nominal, scene.colours)
        on_grid = " on the dose grid" * (mix.problem.protocol.grid == "dose")
        losses = (values - here[:-1, None])[: len(mix.problem.axes)]
        return {
            "revision": revision,
            "reach": np.sort(session.signs[:, None] * extents + 0.0).tolist(),
            "price": {
                "levels": levels.tolist(),
                "words": [mix.problem.model.describe(level) for level in levels],
                "losses": losses.tolist(),
            },
            "dvh": self._dvh(mix, scene),
            "scorecard": {
                "lines": list(verdicts(card := mix.scorecard())),
                "warnings": [words for words in card.warnings if words != mix.hot_spot.warning],
                "tables": [
                    table._asdict()
                    for table in (worst, *_idle(card), *figure_tables(card), others)
                    if table.rows
                ],
            },
            "notes": lasting_notes(mix.problem, mix.products.x),
            "indicators": [indicators(nominal[own], (98, 95, 2)) for own in scene.voxels.values()],
            "landmarks": [
                {"name": name + on_grid, "dose": dose, "places": scene.slices.places(at)}
                for name, dose, at in landmarks(mix.problem, nominal, mix.hot_spot)
            ],
        }

    def anatomy(self, plane: Plane, index: int) -> Message:
        """The CT and the outlines in one slice."""
        ct = self._scene.slices.ct(plane, index)
        return {
            "revision": self._session.revision,
            "ct": None if ct is None else _packed(ct / 255),
            "contours": _flat(self._scene.slices.contours(plane, index)),
        }

    def _delivery(self, plan: Deliverable) -> Message:
        beams = [
            {
                "title": own.title,
                "rays": delivery.squares(own.x, own.z, own.beam.width).tolist(),
                "tiles": [{"caption": words, "boxes": at.round(3).tolist()} for words, at in tiles],
            }
            for own, tiles in delivery.tiles(plan)
        ]
        return {
            "words": delivery.in_words(plan),
            "costs": delivery.costs(plan),
            "beams": beams,
            "dvh": self._dvh(CheckedMix(plan.fluence), self._scene),
        }

    def _beam_places(self) -> Message:
        maps = [
            {"title": own.title, "width": own.beam.width}
            | {name: getattr(own, name).tolist() for name in ("x", "z", "energies")}
            for own in self._beams
        ]
        return {"maps": maps, "field": field_of(self._beams)}

    def _beam_weights(self, w: Vector) -> Message:
        rays = np.concatenate([own.rays(w) for own in self._beams])
        layers = np.concatenate([own.layers(w) for own in self._beams])
        return {
            "most": rays.max(),
            "rays": _packed(rays / (rays.max() or 1.0)),
            "layers": _packed(layers / (layers.max(initial=0.0) or 1.0)),
            "spots": [own.spots_in_words(w) for own in self._beams],
        }

    def _ends(self, stage: Stage) -> Matrix:
        """Where the stage's plans put the sliders, at their own r and at r = 0."""
        at_zero = stage.sliders[False].mixer.table(0.0)
        stored = [sliders.stored() for sliders in stage.sliders.values()]
        return self._shown(np.hstack([*stored, np.vstack([at_zero, 0 * at_zero[0]])]))

    def _shown(self, values: Vector | Matrix) -> Any:
        """The rows of the sliders on the page, never negated."""
        return (self._session.signs * values[self._session.shown].T).T + 0.0

    def _dvh(self, mix: Mix, scene: Scene, sampled: bool = False) -> Message:
        contours, top = scene.samples if sampled else scene.contours, self._top
        while True:
            levels = np.linspace(0, top, _MOVING_LEVELS if sampled else _DVH_LEVELS)
            curves = np.reshape([mix.dvh(own, levels) for own in contours], (-1, len(levels)))
            if not curves[:, -1].any():
                break
            top *= 1.1
        self._top = max(self._top, top)
        clustered = scene.clusters and _packed(
            [mix.clustered_dvh(scene.clusters, name, levels) / 100 for name in scene.colours]
        )
        return {"top": top, "curves": _packed(curves / 100), "clustered": clustered}


def _idle(card: Scorecard) -> list[Table]:
    rows = [[own.name, str(own.rank or "hard"), own.verdict] for own in card.idle]
    return [Table(["Asks nothing here", "Rank", ""], rows)] if rows else []


def _flat(groups: list[list[Matrix]]) -> list[list[list[float]]]:
    return [[line.round(4).ravel().tolist() for line in lines] for lines in groups]


def _packed(shares: ArrayLike) -> Message:
    """A matrix of numbers from 0 to 1, in 16 bits each. None that is positive becomes 0."""
    codes = np.ceil(np.atleast_2d(shares).clip(0, 1) * 65535).astype("<u2")
    return {"shape": codes.shape, "data": base64.b64encode(codes.tobytes()).decode()}
