"""A cohort's job that ends in a front file."""

from dataclasses import replace

from matrad_invrob.errors import InputError
from matrad_invrob.pareto.search.methods import Options
from matrad_invrob.patient.case import Case
from matrad_invrob.planning.problem import Problem
from matrad_invrob.study.cohort.case import STOPS, CaseResult, Job, Status
from matrad_invrob.study.compute import compute_front, resumed_front
from matrad_invrob.study.fronts.checkpoint import checkpoint_of, save_in_place_of_checkpoint
from matrad_invrob.study.fronts.front import Front
from matrad_invrob.study.meaning import problem_for


class FrontJob(Job):
    """Its settings are those of ``compute_front``."""

    kind = "front"

    def update(self, case: Case) -> CaseResult:
        problem = problem_for(case, self.protocol)
        earlier = self._earlier(problem)
        if earlier is not None and earlier.gap <= self.settings["tolerance"]:
            return self._described(earlier, self.found_finished)
        self.check(problem, self.settings["method"])
        kept = checkpoint_of(self.file)
        front = compute_front(case, self.protocol, **self.settings, resume=earlier, checkpoint=kept)
        save_in_place_of_checkpoint(front, self.file)
        if front.stopped_by:
            return self._described(front, *STOPS[front.stopped_by])
        return self._described(front, "computed" if earlier is None else "refined")

    def _earlier(self, problem: Problem) -> Front | None:
        """The front in the file, if it is of this workspace, protocol and method, and valid."""
        if not self.file.is_file():
            return None
        options = Options(self.settings["method"], self.settings["tolerance"])
        try:
            return resumed_front(self.file, problem, options)
        except InputError as error:
            self.note_afresh(str(error))
            return None

    def _described(self, front: Front, status: Status, message: str = "") -> CaseResult:
        top = float(front.r.max())
        ends = map(tuple, front.price([0.0, top]).tolist())
        return replace(
            self.result(status, message),
            front=self.file,
            plans=len(front),
            largest_r=top,
            robustness=front.describe(top),
            gap=front.gap,
            objectives=dict(zip(front.objective_names, ends, strict=True)),
            _units=dict(zip(front.objective_names, front.objective_units, strict=True)),
        )
