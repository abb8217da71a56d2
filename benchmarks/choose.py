"""How often `choose` confirms a design after a search, how good that design is, and how often it errs.

It exits with status 1 if a target is missed. A rate misses when a one-sided binomial test rejects it at 1%.
"""

import argparse
import itertools
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

from benchmarks.quality import PROBLEMS
from simsize.evidence.batches import Job
from simsize.evidence.pooling import outcomes_of
from simsize.methods.choosing import Attempt, Procedure, nearest_safer
from simsize.methods.choosing.testing import Test, claims_of
from simsize.methods.rows import Case
from simsize.question.definition import Design, Question, Term
from simsize.question.expressions import Floats
from simsize.question.values import digest
from simsize.records import CHOOSE
from tests.support import offline
from tests.support.problems import Problem, ranges

MOST = 20_000
_BLOCK = 1_000
_QUALITY = {"t-test": 0.92, "cluster-cost": 0.92, "blocks": 0.92, "saw-tooth": 0.90}


class ArrayReplicates:
    """The `choose` streams of one study, in memory."""

    def __init__(self, simulate: offline.Simulate, seed: int) -> None:
        self._simulate, self._seed = simulate, seed
        self._blocks: dict[str, list[Mapping[str, Floats]]] = {}
        self._tests: dict[str, Test] = {}

    def first(self, claims: Sequence[Case], count: int) -> list[Mapping[Term, Floats]]:
        return [
            {term: self._values(claim.question, claim.design, term, count) for term in claim.question.terms}
            for claim in claims
        ]

    def open(self, claims: Sequence[Case], horizon: int) -> Test:
        following = Test(len(self._tests) + 1, claims[0].question.confidence, horizon)
        return self._tests.setdefault(digest(claims[0].design), following)

    def decided_at(self, design: Design) -> Sequence[int]:
        return ()

    def _values(self, question: Question, design: Design, term: Term, count: int) -> Floats:
        values = question.scenario(term.scenario).values
        blocks = self._blocks.setdefault(digest(design, values), [])
        while len(blocks) * _BLOCK < count:
            job = Job(design, values, self._seed, len(blocks) * _BLOCK, _BLOCK, CHOOSE)
            blocks.append(outcomes_of(self._simulate(job), {**design, **values}, question.outcomes))
        return np.concatenate([block[term.outcome] for block in blocks])[:count]


def after_search(problem: Problem, seed: int, most: int) -> list[Attempt]:
    """Search, and then choose from the middle of the answer. There is no attempt if the answer is empty."""
    question, study = problem.question(), problem.study(seed)
    reported = study.run(question, problem.budget).answer.designs
    if not reported:
        return []
    search = study.history(question)
    replicates, safer = ArrayReplicates(study.simulate, seed), partial(nearest_safer, search, seed)
    procedure = Procedure(partial(claims_of, question), replicates, search.is_binary, safer)
    return procedure.move_on(procedure.starting_at(reported[len(reported) // 2].design, most), most)


def power_row(problem: Problem, seeds: range, most: int) -> bool:
    runs = [after_search(problem, seed, most) for seed in seeds]
    scores = [problem.score([run[-1].design]) for run in runs if run and run[-1].verdict == "confirmed"]
    wrong, quality = sum(not score.valid for score in scores), np.mean([score.quality for score in scores])
    used = np.mean([sum(attempt.replicates for attempt in run) for run in runs])
    shown, target = "" if problem.reference else f"{quality:.3f}", _QUALITY.get(problem.name)
    print(
        f"| `{problem.name}` | {len(scores)} of {len(runs)} | {wrong} | {shown} | {target or ''} | "
        f"{np.mean([len(run) for run in runs]):.1f} | {used:,.0f} |",
        flush=True,
    )
    often = stats.binom.cdf(len(scores), len(runs), 0.9) >= 0.01
    return not _too_many(wrong, len(runs)) and bool(target is None or (often and quality >= target))


def _too_many(wrong: int, runs: int) -> bool:
    return bool(stats.binom.sf(wrong - 1, runs, 0.05) < 0.01)


def _binary(p: float) -> Callable[..., Floats]:
    return lambda rng, size: rng.random(size) < p


# Every design lies exactly on the threshold: the constraint, how an outcome is drawn, and the designs tried.
_ON_THRESHOLD: dict[str, tuple[str, Callable[..., Floats], int]] = {
    "power of 0.8": ("a.y >= 0.8", _binary(0.8), 1),
    "power of 0.8, five designs in turn": ("a.y >= 0.8", _binary(0.8), 5),
    "type I error of 0.025": ("a.y <= 0.025", _binary(0.025), 1),
    "the larger of two powers": ("max(a.y, b.y) >= 0.8", _binary(0.8), 1),
    "a difference of two rates": ("a.y - b.y >= 0", _binary(0.3), 1),
    "a normal mean": ("a.y <= 2", lambda rng, size: rng.normal(2, 1, size), 1),
    "a log-normal mean, SD 1.5 on the log scale": (
        "a.y <= 1",
        lambda rng, size: rng.lognormal(-1.125, 1.5, size),
        1,
    ),
    "a cost in 1% of trials": (
        "a.y <= 1",
        lambda rng, size: (rng.random(size) < 0.01) * rng.exponential(100, size),
        1,
    ),
}


def named(constraint: str, draw: Callable[..., Floats], seeds: range) -> Iterator[Procedure]:
    """For each seed, the procedure for designs that the user names, whose outcomes all come from `draw`."""
    question = offline.question(
        design=ranges(n=(1, 100)),
        scenarios={"a": {"arm": 1}, "b": {"arm": 2}},
        minimize={"size": "n"},
        constraints={"bound": constraint},
        budget=MOST,
    )

    def simulator(rng: np.random.Generator, replicates: int, **_: Any) -> dict[str, Floats]:
        return {"y": draw(rng, replicates)}

    binary = bool(np.isin(draw(np.random.default_rng(0), 4000), (0, 1)).all())
    for seed in seeds:
        replicates = ArrayReplicates(offline.vectorised(simulator), seed)
        yield Procedure(partial(claims_of, question), replicates, lambda _: binary, lambda *_: None)


def named_row(power: float, seeds: range) -> bool:
    """A design with this power against 0.8, on the least default allowance. The targets start at 0.8125."""
    attempts = [procedure.test({"n": 1}, 10_000) for procedure in named("a.y >= 0.8", _binary(power), seeds)]
    errors = np.array([100 * (a.outcomes[0].estimate - power) for a in attempts if a.verdict == "confirmed"])
    print(
        f"| {power} | {len(errors)} of {len(seeds)} | {errors.mean():.2f} ({stats.sem(errors):.2f}) | "
        f"{np.mean([attempt.replicates for attempt in attempts]):,.0f} |",
        flush=True,
    )
    return power < 0.8125 or (len(errors) >= 0.8 * len(seeds) and errors.mean() < 0.3)


def error_row(name: str, seeds: range, most: int) -> bool:
    """Each design is tested on half of `most`, and then on all of it, as by a user who tries again."""
    constraint, draw, designs = _ON_THRESHOLD[name]
    wrong = 0
    for procedure in named(constraint, draw, seeds):
        calls = itertools.product(range(1, designs + 1), (most // 2, most))
        wrong += any(procedure.test({"n": n}, allowance).verdict == "confirmed" for n, allowance in calls)
    print(f"| {name} | {wrong} of {len(seeds)} | {wrong / len(seeds):.1%} |", flush=True)
    return not _too_many(wrong, len(seeds))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=("power", "named", "error"))
    parser.add_argument("--problem", action="append", choices=list(PROBLEMS))
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--replicates", type=int, default=MOST)
    asked = parser.parse_args()
    seeds = range(asked.first_seed, asked.first_seed + asked.seeds)
    if asked.part == "power":
        print(
            "| Problem | Confirmed | Wrongly | Quality | Target | Attempts | Replicates |\n"
            + "|---" * 7
            + "|"
        )
        met = [power_row(PROBLEMS[name], seeds, asked.replicates) for name in asked.problem or _QUALITY]
    elif asked.part == "named":
        print("| True power | Confirmed | Bias when confirmed, points (SE) | Replicates |\n|---|---|---|---|")
        met = [named_row(power, seeds) for power in (0.805, 0.8125, 0.82, 0.83, 0.85, 0.9)]
    else:
        print("| On its threshold | Confirmed | Rate |\n|---|---|---|")
        met = [error_row(name, seeds, asked.replicates) for name in _ON_THRESHOLD]
    sys.exit(not all(met))


if __name__ == "__main__":
    main()
