"""Standard deviations, quantiles and conditional means: the coverage of intervals, and searches with exact answers.

python -m benchmarks.summaries coverage [--runs 2000]
python -m benchmarks.summaries search [--runs 100] [--only NAME ...]
"""

import argparse
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import integrate, stats

from simsize.methods.measure_limits import estimate_of, heavy_tails
from simsize.methods.rows import DesignRows
from simsize.question.definition import Question
from simsize.records import MAIN, Request
from tests.support import offline


@dataclass(frozen=True)
class Problem:
    """Minimise n under one bound. `truth` gives the bounded summary at n."""

    simulate: Callable[..., Mapping[str, Any]]
    bound: str
    truth: Callable[[int], float]
    budget: int = 10_000
    outcomes: Mapping[str, str] = field(default_factory=dict)

    def question(self) -> Question:
        return offline.question(
            design={"n": {"min": 10, "max": 400}},
            scenarios={"alt": {}},
            outcomes=self.outcomes,
            minimize={"size": "n"},
            constraints={"bound": self.bound},
        )

    @property
    def smallest(self) -> int:
        bound = self.question().constraints[0]
        return next(n for n in range(10, 401) if bound.sign * (self.truth(n) - bound.threshold) >= 0)


def _half_width(n: int, chi_squared: Any) -> Any:
    """Of a two-arm 95% t interval, in standard deviations."""
    return stats.t.ppf(0.975, 2 * n - 2) * np.sqrt(chi_squared / (2 * n - 2) * 2 / n)


def _interval(n: int, rng: np.random.Generator, replicates: int) -> dict[str, Any]:
    return {"width": _half_width(n, rng.chisquare(2 * n - 2, replicates))}


def _estimate(n: int, rng: np.random.Generator, replicates: int) -> dict[str, Any]:
    b = rng.normal(0.4, math.sqrt(2 / n), replicates)
    return {"b": b, "z": b * math.sqrt(n / 2)}


def _uncertain_effect(n: int, rng: np.random.Generator, replicates: int) -> dict[str, Any]:
    effect = rng.normal(0.1, 0.2, replicates)
    return {"harm": effect <= 0, "z": rng.normal(effect * math.sqrt(n / 2))}


def _false_discoveries(n: int) -> float:
    def joint(effect: float) -> float:
        return math.exp(-(((effect - 0.1) / 0.2) ** 2) / 2) * math.erfc(
            (1.96 - effect * math.sqrt(n / 2)) / 2**0.5
        )

    return float(integrate.quad(joint, -2, 0)[0] / integrate.quad(joint, -2, 2)[0])


def _significant_mean(n: int) -> float:
    se = math.sqrt(2 / n)
    return float(0.4 + se * stats.norm.pdf(1.96 - 0.4 / se) / stats.norm.sf(1.96 - 0.4 / se))


def _width_problem(q: float) -> Problem:
    bound = f"quantile(alt.width, {q}) <= 0.3"
    return Problem(_interval, bound, lambda n: float(_half_width(n, stats.chi2.ppf(q, 2 * n - 2))))


def _log_normal_problem(sdlog: float) -> Problem:
    """An outcome whose SD is 1 / sqrt(n), and whose shape is the same at every n."""
    sd = float(stats.lognorm(sdlog).std())

    def simulate(n: int, rng: np.random.Generator, replicates: int) -> dict[str, Any]:
        return {"x": rng.lognormal(0, sdlog, replicates) / sd / math.sqrt(n)}

    return Problem(simulate, "sd(alt.x) <= 0.1001", lambda n: 1 / math.sqrt(n), 3000)


PROBLEMS = {f"quantile-{q}": _width_problem(q) for q in (0.5, 0.8, 0.9)} | {
    "quantile-lower": Problem(
        _estimate, "quantile(alt.z, 0.2) >= 1.96", lambda n: 0.4 * math.sqrt(n / 2) - 0.8416212
    ),
    "sd": Problem(_estimate, "sd(alt.b) <= 0.1001", lambda n: math.sqrt(2 / n)),
    "sd-log-normal": _log_normal_problem(1.0),
    "sd-log-normal-1.5": _log_normal_problem(1.5),
    "conditional-mean": Problem(_estimate, "mean_if(alt.b, alt.z > 1.96) <= 0.44", _significant_mean),
    "false-discoveries": Problem(
        _uncertain_effect, "mean_if(alt.harm, alt.z > 1.96) <= 0.01", _false_discoveries, 100_000
    ),
}


def search(runs: int, names: list[str]) -> None:
    print("problem, true n, budget: valid, solved, quality, interval covers")
    for name in names:
        problem, found = PROBLEMS[name], []
        question, smallest = problem.question(), problem.smallest
        for seed in range(runs):
            study = offline.OfflineStudy(offline.vectorised(problem.simulate), seed)
            for design in study.run(question, problem.budget).answer.designs:
                n, limits = int(design.design["n"]), design.constraints["bound"]
                found.append((n, limits.low <= problem.truth(n) <= limits.high))
        invalid = sum(n < smallest for n, _ in found)
        quality = sum(smallest / n for n, _ in found if n >= smallest) / runs
        print(
            f"{name}, {smallest}, {problem.budget:,}: {runs - invalid}/{runs}, {len(found)}/{runs}, {quality:.3f}, "
            f"{sum(covers for _, covers in found)}/{len(found)}",
            flush=True,
        )


_LAWS = {
    "normal": stats.norm(),
    "exponential": stats.expon(),
    "log-normal": stats.lognorm(1),
    "Poisson": stats.poisson(4),
    "t, 5 degrees": stats.t(5),
    "Weibull, shape 0.7": stats.weibull_min(0.7),
    "negative binomial": stats.nbinom(2, 0.3),
    "Pareto, shape 3": stats.pareto(3),
}


def coverage(runs: int) -> None:
    print("law, replicates: coverage of 95% intervals (share with a warning, share that miss without one)")
    for name, law in _LAWS.items():
        median = float(law.median())
        above = law.expect(lb=median + hasattr(law.dist, "pmf"), conditional=True)
        truths = {
            "sd(s.x)": law.std(),
            "median(s.x)": median,
            "quantile(s.x, 0.9)": law.ppf(0.9),
            "quantile(s.x, 0.75) - quantile(s.x, 0.25)": law.ppf(0.75) - law.ppf(0.25),
            f"mean_if(s.x, s.x > {median})": above,
        }
        question = offline.question(
            scenarios={"s": {}}, estimate={f"q{i}": text for i, text in enumerate(truths)}
        )
        simulate = offline.vectorised(
            lambda rng, replicates, law=law: {"x": law.rvs(replicates, random_state=rng)}
        )
        for count in (100, 1000):
            covered, warned = np.zeros((2, runs, len(truths)), dtype=bool)
            for seed in range(runs):
                study = offline.OfflineStudy(simulate, seed)
                study.evaluate(question, Request({}, "s", count))
                rows = DesignRows.of(study.history(question), {}, MAIN)
                found = [estimate_of(rows, quantity) for quantity in question.quantities]
                covered[seed] = [
                    one.low <= truth <= one.high for one, truth in zip(found, truths.values(), strict=True)
                ]
                warned[seed] = [any(heavy_tails(rows, one)) for one in question.quantities]
            shares = "; ".join(
                f"{text} {covers.mean():.3f} ({warns.mean():.3f}, {(~covers & ~warns).mean():.3f})"
                for text, covers, warns in zip(truths, covered.T, warned.T, strict=True)
            )
            print(f"{name}, {count}: {shares}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["coverage", "search"])
    parser.add_argument("--runs", type=int)
    parser.add_argument("--only", nargs="+", choices=list(PROBLEMS), default=list(PROBLEMS))
    asked = parser.parse_args()
    if asked.part == "coverage":
        coverage(asked.runs or 2000)
    else:
        search(asked.runs or 100, asked.only)
