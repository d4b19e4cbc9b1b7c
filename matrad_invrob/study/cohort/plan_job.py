"""A cohort's job that ends in a plan file."""

import re
from dataclasses import replace

from matrad_invrob.errors import InputError, warn
from matrad_invrob.monitor import quietly
from matrad_invrob.patient.case import Case
from matrad_invrob.planning.problem import Problem
from matrad_invrob.planning.scorecard import Score
from matrad_invrob.protocol.names import renamed
from matrad_invrob.study.cohort.case import STOPS, CaseResult, Job, Status
from matrad_invrob.study.files.storage import StoredFile, write
from matrad_invrob.study.loading import load_plan
from matrad_invrob.study.meaning import marked_problem
from matrad_invrob.study.plans.optimum import Optimum, optimize


class PlanJob(Job):
    """Its settings are those of ``optimize``."""

    kind = "plan"

    def update(self, case: Case) -> CaseResult:
        with quietly():
            problem = marked_problem(case, self.protocol, self.settings["robustness"])
        if (earlier := self._earlier(problem)) is not None:
            for words in earlier.scorecard().warnings:
                warn(words)
            return self._described(earlier, self.found_finished)
        self.check(problem, "exact")
        del problem
        plan = optimize(case, self.protocol, **self.settings)
        finished = {} if plan.stopped_by else {"finishedFor": self._asked}
        write(self.file, plan._variables() | finished)
        return self._described(plan, *STOPS.get(plan.stopped_by or "", ("computed", "")))

    @property
    def _asked(self) -> str:
        return "robustness {robustness}, tolerance {tolerance:g}".format(**self.settings)

    def _earlier(self, problem: Problem) -> Optimum | None:
        """The plan in the file, if it is this job's finished result, and still valid."""
        if not self.file.is_file():
            return None
        try:
            stored = StoredFile(self.file)
            if "finishedFor" not in stored or stored.text("finishedFor") != self._asked:
                raise InputError("is unfinished, or was made with other settings.")
            if stored.text("checksum") != problem.checksum:
                raise InputError("is of another workspace.")
            plan = load_plan(self.file, problem.case)
            if plan._problem.protocol.to_toml() != problem.protocol.to_toml():
                raise InputError("is of another protocol.")
        except InputError as error:
            self.note_afresh(str(error))
            return None
        return plan if isinstance(plan, Optimum) else None

    def _described(self, plan: Optimum, status: Status, message: str = "") -> CaseResult:
        card, case = plan.scorecard(), plan._problem.case
        names = renamed(self.protocol.model_dump(), case.structures) if self.protocol else {}
        return replace(
            self.result(status, message),
            plan=self.file,
            largest_r=plan.r,
            robustness=plan.robustness,
            scorecard=card,
            _scores=tuple(_as_written(score, names) for score in card.scores()),
        )


def _as_written(score: Score, names: dict[str, str]) -> Score:
    """A figure under the sheet's names, which are the same for all patients."""
    if not names:
        return score
    options = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    name = re.sub(rf"(?<![^\s/])(?:{options})(?![^\s/,:])", lambda own: names[own[0]], score.name)
    return score._replace(name=name)
