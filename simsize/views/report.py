"""All that a report shows, as the study layer reads it from the database."""

import math
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from simsize.evidence.ledger import EvidenceCounts, Revision
from simsize.question import kinds
from simsize.question.definition import Constraint, Design, Objective, Parameter, Question, Value
from simsize.question.expressions import Floats
from simsize.question.statistics import verdict_of
from simsize.records import CHOOSE, VERIFY, Answer, Candidate, Estimate, Prediction
from simsize.stats.intervals import normal_quantile
from simsize.store.answers import Analysis
from simsize.views.answer import Result
from simsize.views.assessed import remarks_in
from simsize.views.checked import SizeTable
from simsize.views.phrases import Wording

THIN_REPLICATES = 500  # a probability known less well than from so many replicates has thin evidence
THIN_RATIO = 2.0  # and so has a design's estimate whose error is so many times that of the recorded answer


@dataclass(frozen=True)
class Solution:
    """An answer, with the question that it answers and the replicates behind it."""

    question: Question
    answer: Answer
    tally: EvidenceCounts

    @property
    def evidence(self) -> int:
        return self.tally.replicates + self.tally.imported

    def values(self, objectives: Sequence[Objective]) -> Floats:
        """Shape (designs, objectives)."""
        table = [[design.objectives[o.name] for o in objectives] for design in self.answer.designs]
        return np.array(table, float).reshape(-1, len(objectives))


@dataclass(frozen=True)
class ShownDesign:
    """One design as a reader is shown it. `costs` need no simulation, and `chosen` is given for the chosen design."""

    design: Design
    costs: Mapping[str, float]
    estimates: Mapping[str, Estimate]
    remarks: Sequence[str]  # what an estimate says of its own limits
    failure_share: float
    chosen: Mapping[str, Any] | None

    @classmethod
    def of(cls, question: Question, entry: Mapping[str, Any], is_chosen: bool = False) -> "ShownDesign":
        """From the JSON of a reported design, a row of a table of sizes, or the chosen design."""
        design, chosen = question.design(entry["design"]), entry if is_chosen else None
        exact = [o for o in question.objectives if not o.simulated and o.name not in design]
        entries = {**entry["constraints"], **entry.get("described", {}), **entry.get("intervals", {})}
        estimates = {}
        for name, fields in entries.items():
            estimate = Estimate.from_json(fields)
            if estimate.se is None and not chosen:
                estimate = replace(estimate, se=_error_of(question, estimate))
            estimates[name] = estimate
        costs = {measure.name: float(measure.expression.evaluate(design)) for measure in exact}
        return cls(design, costs, estimates, remarks_in(entries), entry.get("failure_share", 0.0), chosen)


def _error_of(question: Question, estimate: Estimate) -> float:
    """The standard error that the limits of a method's estimate imply."""
    level = 2 * question.confidence - 1 if kinds.METHODS[question.method].one_sided else question.confidence
    return (estimate.high - estimate.low) / (2 * max(normal_quantile(level), 1e-9))


@dataclass(frozen=True)
class Cap:
    """A limit on an objective that the reader may type. `thresholds` are those that are solved for the page.

    It is the existing `constraint`, now at `recorded`; or a new one, whose text is `condition` and a number.
    """

    objective: str
    constraint: str
    recorded: float | None
    condition: str
    thresholds: tuple[float, ...]


@dataclass(frozen=True)
class Chapter:
    """A revision, what it changed, and its last stored answer, if it has one."""

    revision: Revision
    changes: Sequence[str]
    solution: Solution | None


@dataclass(frozen=True)
class MeasureSurface:
    """A measure over one parameter or two, with the others `held`.

    `grid` has the values along each of the `axes`. `prediction` has the shape of the grid, and is None without
    a surrogate. `points` (points, axes) were simulated; `observed` and its `se` are NaN unless the measure is
    one mean. An axis of choices counts them from 0.
    """

    measure: str
    axes: tuple[Parameter, ...]
    grid: tuple[Floats, ...]
    held: Design
    prediction: Prediction | None
    points: Floats
    replicates: Floats
    observed: Floats
    se: Floats

    @property
    def fitted(self) -> Prediction | None:
        """The prediction, unless it is blank everywhere."""
        return self.prediction if self.prediction and np.isfinite(self.prediction.estimate).any() else None

    @property
    def has_gaps(self) -> bool:
        return bool(self.prediction and np.isnan(self.prediction.estimate).any())


@dataclass(frozen=True)
class Forecast:
    """A prediction, beside the mean of replicates that it had not seen."""

    quantity: str
    predicted: float
    sd: float
    observed: float
    se: float

    @property
    def is_near(self) -> bool:
        return abs(self.observed - self.predicted) <= 2 * math.hypot(self.sd, self.se) + 1e-12


@dataclass(frozen=True)
class Check(Analysis):
    """One design's part of a stored `verify`, `choose` or `sensitivity`, as it stands under `question`.

    It was made under the question `asked`, by the call with this `number`. `entries` has the JSON of the measures
    that still stand, by today's names, and `applies` says whether any would but for a longer check. `simulated`
    counts its replicates over all scenarios. `outcome` is the verdict that an attempt of `choose` ended with.
    The `note` of a call is only with the design that it started from.
    """

    asked: Question
    question: Question
    design: Design
    assumptions: Mapping[str, Any]  # those that were varied
    replicates: int
    simulated: int
    failed: int
    warned: int
    confidence: float
    entries: Mapping[str, Mapping[str, Any]]
    applies: bool
    outcome: str
    note: str

    @property
    def estimates(self) -> dict[str, Estimate]:
        return {name: Estimate.from_json(entry) for name, entry in self.entries.items()}

    def verdict(self, constraint: Constraint, answer: Answer | None = None) -> str:
        """Judge by a threshold that may not be the one checked. A target has the tolerance of `answer`."""
        if constraint.name not in self.entries:
            return "inconclusive"
        targets = (answer.details.get("targets") or {}) if answer else {}
        tolerance = targets.get(constraint.name, {}).get("tolerance") or 0.0
        limits = Estimate.from_json(self.entries[constraint.name])
        return verdict_of(self.question, constraint, limits.low - tolerance, limits.high + tolerance)


@dataclass(frozen=True)
class Sensitivity:
    """`breaks` are those of `simsize sensitivity`, for the constraints that are still as they were.

    `assumed` names what was varied, which may be design parameters: each point then has a design of its own.
    """

    assumed: Mapping[str, Any]
    points: tuple[Check, ...]
    breaks: tuple[Mapping[str, Any], ...]


@dataclass(frozen=True)
class AssumptionCurve:
    """A measure of one design along one assumption, with the others at their worst values, `given`.

    `listed` says that the values are choices. `spent` has the replicates at each simulated value, at any design.
    For a bound on a quantile, the prediction is of the share of replicates within it, which `share` bounds.
    """

    measure: str
    design: Design
    assumption: str
    values: Sequence[Value]
    listed: bool
    given: Mapping[str, Value]
    prediction: Prediction
    worst: int
    spent: Mapping[Value, int]
    share: Constraint | None = None


@dataclass(frozen=True)
class SourceFile:
    """A file of the study. `text` is None unless it is code, and the report was asked to hold that."""

    name: str
    role: str
    sha256: str
    text: str | None = None


@dataclass(frozen=True)
class Origin:
    """What identifies a run, and where its replicates came from.

    `versions` has the software, and any git commit. `lacks_defaults` says that the function's default arguments are
    not on record, so assumptions may be missing. `methods` chose the designs behind the answer. The rest count
    replicates: those added with `enqueue`, those that no longer apply, and those discarded.
    """

    seed: int
    versions: Mapping[str, str]
    fingerprint: str
    files: Sequence[SourceFile]
    lacks_defaults: bool
    methods: Sequence[str]
    enqueued: int
    unused: int
    discarded: int


@dataclass(frozen=True)
class ReportData:
    """`result` is what `results` gives, and `solution` is the same answer as typed records.

    `probabilities` names the measures and terms that are the mean of a binary outcome. `rounds` has earlier answers
    that can be compared with this one, each with its revision. `checks` are those that stand, oldest first, and
    `outdated` counts those that are left out. `further_cells` are the tables of the verifications that estimated more
    than the question asks. `sliders` has the thresholds that the reader may give each constraint, and `what_ifs` the
    answer for a constraint at a threshold. Those are slow to work out, so only there when something needs them.
    """

    result: Result
    solution: Solution
    probabilities: frozenset[str]
    sliders: Mapping[str, Sequence[float]]
    caps: tuple[Cap, ...]
    chapters: Sequence[Chapter]
    rounds: Sequence[tuple[int, Solution]]
    forecasts: Sequence[Forecast]
    lack_of_fit: Mapping[str, Mapping[str, Any]]
    checks: Sequence[Check]
    sensitivities: Sequence[Sensitivity]
    outdated: int
    further_cells: Sequence[Sequence[Mapping[str, Any]]]
    size_tables: Sequence[SizeTable]
    origin: Origin
    surfaces: Sequence[MeasureSurface] = ()
    power_curves: Sequence[MeasureSurface] = ()
    curves: Sequence[AssumptionCurve] = ()
    what_ifs: Mapping[tuple[str, float], Solution] = field(default_factory=dict)

    @property
    def chosen(self) -> Mapping[str, Any] | None:
        return self.result.chosen

    @property
    def question(self) -> Question:
        return self.solution.question

    @property
    def answer(self) -> Answer:
        return self.solution.answer

    @property
    def cells(self) -> Sequence[Mapping[str, Any]]:
        return self.result.designs if self.result.is_table else ()

    @cached_property
    def bounds(self) -> dict[str, Constraint]:
        """The simulated constraints and the targets, by name."""
        return {bound.name: bound for bound in (*self.question.simulated_constraints, *self.question.targets)}

    @cached_property
    def wording(self) -> Wording:
        return Wording(self.probabilities, self.question.labels, [s.name for s in self.question.scenarios])

    def free_values(self, design: Design) -> Design:
        """Without the parameters that have only one value, unless that is all of them."""
        return {name: value for name, value in design.items() if name not in self.result.fixed}

    def is_thin(self, design: Candidate) -> bool:
        """Whether the evidence for a design, of this answer or of a what-if, is thin."""
        return not all(error <= self._thin_beyond[name] for name, error in self._errors(design).items())

    def _errors(self, design: Candidate) -> dict[str, float]:
        """Standard errors; for a probability, in units of one replicate's, so that they are alike at 70% and at 95%."""
        errors = {}
        for name, estimate in {**design.intervals, **design.constraints}.items():
            middle = min(max((estimate.low + estimate.high) / 2, 0.01), 0.99)
            unit = math.sqrt(middle * (1 - middle)) if name in self.probabilities else 1.0
            if any(measure.name == name for measure in self.question.measures):
                errors[name] = _error_of(self.question, estimate) / unit
        return errors

    @cached_property
    def _thin_beyond(self) -> dict[str, float]:
        usual, limits = [self._errors(design) for design in self.answer.designs], {}
        for name in (measure.name for measure in self.question.measures):
            relative = THIN_RATIO * statistics.median(errors[name] for errors in usual) if usual else math.inf
            limits[name] = min(relative, THIN_REPLICATES**-0.5) if name in self.probabilities else relative
        return limits

    def along(self, constraint: str) -> dict[float, Solution]:
        """The answer at each threshold of a constraint, the recorded one among them, in ascending order."""
        solutions = {level: self.what_ifs[name, level] for name, level in self.what_ifs if name == constraint}
        solutions |= {c.threshold: self.solution for c in self.question.constraints if c.name == constraint}
        return dict(sorted(solutions.items()))

    @property
    def verifications(self) -> list[Check]:
        return [check for check in self.checks if check.kind == VERIFY]

    @property
    def attempts(self) -> list[Check]:
        return [check for check in self.checks if check.kind == CHOOSE]

    @property
    def sensitivity_points(self) -> list[Check]:
        return [point for analysis in self.sensitivities for point in analysis.points]

    def verdicts(self, design: Design, constraint: Constraint) -> set[str]:
        """What each standing check of a design says of a constraint."""
        return {check.verdict(constraint, self.answer) for check in self.checks if check.design == design}
