"""The accuracy and cost of [calibrate], against exact population values.

python -m benchmarks.calibration [paper|subjects|others] [--seeds N]
"""

import argparse
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import expit

from simsize import calibration
from simsize.evidence.batches import Batch, Job
from simsize.question.definition import Question
from simsize.records import Answer
from tests.support import calibration_truth as truth
from tests.support.offline import OfflineStudy, Simulate, question, vectorised

B0 = -4.36948


def one_by_one(function: Callable[..., Mapping[str, float]]) -> Simulate:
    """Wrap a simulator that is not vectorised."""

    def simulate(job: Job) -> Batch:
        indices = range(job.start, job.start + job.count)
        inputs = {**job.design, **job.scenario}
        rows = [function(**inputs, rng=np.random.default_rng([job.entropy, index])) for index in indices]
        return Batch(job.start, job.count, {name: np.array([row[name] for row in rows]) for name in rows[0]})

    return simulate


@dataclass(frozen=True)
class Case:
    """`exact` gives the targets' true values at a design. A replicate holds `subjects`."""

    title: str
    simulate: Simulate
    ranges: Mapping[str, tuple[float, float]]
    targets: Mapping[str, float]
    exact: Callable[..., Any]
    scenario: Mapping[str, Any] = field(default_factory=dict)
    options: Mapping[str, Any] = field(default_factory=dict)
    budget: int = 5_000_000
    block: int = 2000
    subjects: int = 1

    @property
    def question(self) -> Question:
        return question(
            design={name: {"min": float(a), "max": float(b)} for name, (a, b) in self.ranges.items()},
            scenarios={"s": self.scenario},
            calibrate={f"t{k}": f"{text} == {goal}" for k, (text, goal) in enumerate(self.targets.items())},
            options={"calibrate": self.options},
        )

    def run(self, seed: int) -> tuple[Answer, OfflineStudy]:
        study = OfflineStudy(self.simulate, seed, self.block)
        return study.run(self.question, self.budget).answer, study

    def errors(self, answer: Answer) -> np.ndarray:
        return np.asarray(self.exact(**answer.designs[0].design, **self.scenario)) - list(
            self.targets.values()
        )


def helper(name: str, ranges: Any, goal: float, tolerance: float, **scenario: float) -> Case:
    simulate, exact = one_by_one(getattr(calibration, name)), getattr(truth, name)
    options = {"tolerance": tolerance}
    return Case(name, simulate, ranges, {f"s.{name}": goal}, exact, scenario, options, block=1, subjects=2048)


INTERCEPT, EFFECT = {"intercept": (-10, 10)}, {"log_odds_ratio": (-10, 10)}
PAPER = [
    helper("prevalence", INTERCEPT, 0.1, 0.0001),
    helper("relative_risk", EFFECT, 0.8, 0.0001, intercept=B0),
    helper("c_statistic", {"scale": (0, 10)}, 0.8, 0.001, intercept=-4.368896),
    helper("hazard_ratio", {"log_hazard_ratio": (-10, 10)}, 0.8, 0.001),
]

_DRAWN = vectorised(truth.drawn_outcomes), INTERCEPT, {"s.y": 0.1}, truth.prevalence
_RISKS = vectorised(truth.risks), INTERCEPT, {"s.untreated": 0.1}, truth.prevalence
_RATIO = (
    vectorised(truth.risks),
    EFFECT,
    {"s.treated / s.untreated": 0.8},
    truth.relative_risk,
    {"intercept": B0},
)
_BISECTION = {"algorithm": "bisection", "tolerance": 0.0001, "redraw": True}
SUBJECTS = [
    Case("drawn outcomes, bisection of 1,000,000", *_DRAWN, options=_BISECTION, budget=50_000_000),
    Case("drawn outcomes, budget 1,400,000", *_DRAWN, budget=1_400_000),
    Case("drawn outcomes, bisection of 80,000", *_DRAWN, options=_BISECTION | {"replicates": 80_000}),
    Case("risks, tolerance 0.0004", *_RISKS, budget=1_400_000, options={"tolerance": 0.0004}),
    Case("relative risk, tolerance 0.00025", *_RATIO, budget=1_600_000, options={"tolerance": 0.00025}),
]


def _power(effect, rng, replicates):
    return {"y": rng.noncentral_chisquare(1, 50 * effect**2 + 1e-12, replicates) > 3.841459}


def _unshared(x, rng, replicates):
    """Its draws depend on the parameter, so common random numbers do nothing for it."""
    return {"y": np.random.default_rng([rng.integers(2**32), hash(x) % 2**32]).poisson(np.exp(x), replicates)}


def _censored(rate, rng, replicates):
    return {"y": rng.exponential(1 / rate, replicates) < rng.exponential(200, replicates)}


def _beta(a, b, rng, replicates):
    y = rng.beta(a, b, replicates)
    return {"y": y, "square": y * y}


def _beta_moments(a, b):
    return stats.beta.mean(a, b), stats.beta.std(a, b)


def _arms(intercept, log_odds_ratio, rng, replicates):
    uniform, risks = rng.random(replicates), truth.risks(intercept, rng, replicates, log_odds_ratio)
    return {name: uniform < risk for name, risk in risks.items()}


def _other(title: str, function: Any, ranges: Any, targets: Any, exact: Any, **keys: Any) -> Case:
    return Case(title, vectorised(function), ranges, targets, exact, **{"budget": 200_000, **keys})


OTHERS = [
    _other(
        "rare event, 0.002",
        truth.drawn_outcomes,
        {"intercept": (-20, 10)},
        {"s.y": 0.002},
        truth.prevalence,
        budget=2_000_000,
    ),
    _other(
        "detectable effect, 5,000 trials",
        _power,
        {"effect": (0, 2)},
        {"s.y": 0.8},
        lambda effect: stats.ncx2.sf(3.841459, 1, 50 * effect**2),
        budget=5000,
        block=1,
    ),
    _other("no common random numbers", _unshared, {"x": (-5, 5)}, {"s.y": 3}, lambda x: np.exp(x)),
    _other(
        "rate, over seven powers of ten",
        _censored,
        {"rate": (1e-6, 10)},
        {"s.y": 0.3},
        lambda rate: rate / (rate + 0.005),
    ),
    _other(
        "steep and falling",
        lambda x, rng, replicates: {"y": rng.random(replicates) < expit(300 * (1.234 - x))},
        {"x": (-50, 50)},
        {"s.y": 0.5},
        lambda x: expit(300 * (1.234 - x)),
    ),
    _other(
        "lognormal cost",
        lambda x, rng, replicates: {"y": rng.lognormal(x, 1.5, replicates)},
        {"x": (0, 12)},
        {"s.y": 5000},
        lambda x: np.exp(x + 1.125),
    ),
    _other(
        "mean and SD of a beta",
        _beta,
        {"a": (0.1, 50), "b": (0.1, 50)},
        {"s.y": 0.3, "sqrt(s.square - s.y**2)": 0.15},
        _beta_moments,
        budget=500_000,
    ),
    _other(
        "prevalence and relative risk, drawn",
        _arms,
        INTERCEPT | EFFECT,
        {"s.untreated": 0.1, "s.treated / s.untreated": 0.8},
        lambda intercept, log_odds_ratio: (
            truth.prevalence(intercept),
            truth.relative_risk(intercept, log_odds_ratio),
        ),
        budget=1_000_000,
    ),
]


def row(case: Case, seeds: int) -> list[str]:
    errors, within, held, spent, distinct = [], [], [], [], []
    for seed in range(seeds):
        answer, study = case.run(seed)
        spent.append(study.spent * case.subjects)
        streams = {point.stream: point.replicates for point in study.history(case.question).points}
        distinct.append(sum(streams.values()) * case.subjects)
        if answer.status == "solved":
            errors.append(np.abs(case.errors(answer)).reshape(-1))
            within.append(
                errors[-1] <= [target["tolerance"] for target in answer.details["targets"].values()]
            )
            if "accuracy" in answer.details:
                held.append(errors[-1] <= list(answer.details["accuracy"].values()))
    return [
        case.title,
        f"{len(errors)} of {seeds}",
        ", ".join(f"{value:.2g}" for value in np.sqrt(np.mean(np.square(errors), axis=0))),
        f"{np.mean(within):.0%}" if case.options else "",
        f"{np.mean(held):.0%}" if held else "",
        f"{np.mean(spent):,.0f} ({max(spent):,})",
        f"{np.mean(distinct):,.0f}",
    ]


def main() -> None:
    groups = {"paper": PAPER, "subjects": SUBJECTS, "others": OTHERS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("group", choices=groups, nargs="?")
    parser.add_argument("--seeds", type=int, default=30)
    arguments = parser.parse_args()
    for name in [arguments.group] if arguments.group else groups:
        print("\n| Problem | Solved | RMS error | In tolerance | Claim held | Simulated (most) | Distinct |")
        print("|---" * 7 + "|")
        for case in groups[name]:
            print(f"| {' | '.join(row(case, arguments.seeds))} |", flush=True)


if __name__ == "__main__":
    main()
