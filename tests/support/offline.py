"""Run a method to its end in memory, with no database and no processes. Tests use it too."""

import time
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from simsize import methods
from simsize.evidence.batches import Batch, Job
from simsize.evidence.history import History, Point
from simsize.evidence.pooling import Summary, outcomes_of
from simsize.question.definition import Question
from simsize.question.document import normalise, question_of
from simsize.question.values import as_stored, digest
from simsize.records import Allowance, Fit, Request, Step

Simulate = Callable[[Job], Batch]


def question(accepts: Collection[str] | None = None, **keys: Any) -> Question:
    """The question that a study file with these keys asks, of a simulator that `accepts` these names."""
    return question_of(normalise({"name": "offline", "simulator": "offline", **keys}), accepts)


def vectorised(function: Callable[..., Mapping[str, Any]]) -> Simulate:
    """Wrap `function(**design, **scenario, rng, replicates)`, which is called once for each request."""

    def simulate(job: Job) -> Batch:
        rng = np.random.default_rng([job.entropy, job.start])
        returned = function(**job.design, **job.scenario, rng=rng, replicates=job.count)
        return Batch(job.start, job.count, {name: np.asarray(v, dtype=float) for name, v in returned.items()})

    return simulate


@dataclass
class _Stored:
    request: Request
    values: Mapping[str, Any]
    batch: Batch
    ahead: int = 0  # so many of the last replicates are not seen by the next plan


class OfflineStudy:
    """Keeps its evidence, so that `run` can be called again with another question or a larger budget."""

    def __init__(self, simulate: Simulate, seed: int, block: int = 1) -> None:
        self.simulate, self.seed, self.block = simulate, seed, block
        self.spent = 0
        self.planning_seconds = 0.0  # processor time
        self.steps: list[Step] = []
        self._stored: dict[str, _Stored] = {}
        self._points: dict[tuple[str, int, str], Point] = {}
        self._previous: dict[str, Fit | None] = {}

    def run(self, asked: Question, budget: int) -> Step:
        """Work until the method finishes, with `budget` replicates in all. Returns its last step."""
        method = methods.load(asked.method)
        method.check(asked)
        while True:
            ahead = sum(stored.ahead for stored in self._stored.values())
            history = self.history(asked)
            allowance = Allowance(budget, self.spent, self.seed, self.block, ahead)
            began = time.process_time()
            step = method.plan(asked, history, allowance)
            self.planning_seconds += time.process_time() - began
            for stored in self._stored.values():
                stored.ahead = 0
            if ahead and not step.requests:  # the last answer waits for everything
                continue
            self.steps.append(step)
            if not step.requests:
                return step
            if sum(request.replicates for request in step.requests) > allowance.left:
                raise RuntimeError(f"{asked.method} asked for more than the budget")
            fit = step.fit
            self._previous[asked.method] = fit and Fit(as_stored(fit.state), as_stored(fit.diagnostics))
            for request in step.requests:
                self.evaluate(asked, request)

    def evaluate(self, asked: Question, request: Request) -> None:
        design, values = (
            asked.design(request.design),
            asked.scenario(request.scenario).at(request.assumptions),
        )
        key = digest(design, values, request.stream)
        stored = self._stored.setdefault(key, _Stored(request, values, Batch(0, 0)))
        job = Job(design, values, self.seed, stored.batch.count, request.replicates, request.stream)
        stored.batch = Batch.join([stored.batch, self.simulate(job)])
        stored.ahead += request.ahead
        self.spent += request.replicates

    def history(self, asked: Question) -> History:
        points = [
            self._point(asked, key, stored, setting)
            for key, stored in self._stored.items()
            for scenario in asked.scenarios
            if stored.request.scenario == scenario.name
            and (setting := scenario.setting_of(stored.values)) is not None
        ]
        return History(asked, tuple(points), self._previous.get(asked.method))

    def _point(self, asked: Question, key: str, stored: _Stored, setting: Mapping[str, Any]) -> Point:
        count = stored.batch.count - stored.ahead
        version = (
            key,
            count,
            repr([setting, *((name, e.text) for name, e in asked.outcomes.items())]),
        )
        if version not in self._points:
            request, design = stored.request, asked.design(stored.request.design)
            batch = stored.batch.first(count)
            raw = outcomes_of(batch, {**design, **stored.values}, asked.outcomes)
            summaries = {name: Summary.of(column) for name, column in raw.items()}
            self._points[version] = Point(
                design,
                request.scenario,
                request.stream,
                count,
                summaries,
                lambda: raw,
                lambda size=None: [batch],
                setting,
            )
        return self._points[version]
