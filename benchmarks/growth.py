"""How time and memory grow with the scenarios, and with the replicates. It needs Linux.

python -m benchmarks.growth [--only scenarios|CASE ...]

Each figure is of a whole command with one worker: processor seconds, and the peak memory of its largest process.
"""

import argparse
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

from benchmarks.commands import measured

SCENARIOS, REPLICATES = (10, 100), (1_000_000, 10_000_000)
SIMULATOR = """\
def continuous(n, effect, rng, replicates):
    return with_others(rng.normal(effect * (n / 2) ** 0.5, 1, replicates), n, rng)

def discrete(n, effect, rng, replicates):
    a, b = rng.binomial(n, 0.3, replicates), rng.binomial(n, 0.3 + effect / 2, replicates)
    rate = (a + b + 0.5) / (2 * n + 1)
    return with_others((b - a) / (2 * n * rate * (1 - rate)) ** 0.5, n, rng)

def with_others(z, n, rng):
    a, b, c = rng.normal(size=(3, len(z)))
    return {"z": z, "estimate": z / (n / 2) ** 0.5, "a": a, "b": b, "c": c}
"""
STUDY = """\
name = "growth"
simulator = "trial.py:{function}"
seed = 1
"""
SEARCH = """\
design.n = { min = 10, max = 400 }
minimize.size = "2 * n"
"""
POWER = """\
scenarios.alt.effect = 0.3
constraints.power = "alt.reject >= 0.8"
"""
FIXED = 'outcomes.reject = "z > 1.96"\n'
FREE = """\
design.critical = { min = 1.6, max = 2.4 }
outcomes.reject = "z > critical"
scenarios.null.effect = 0.0
constraints.type_1 = "null.reject <= 0.025"
"""
QUANTILE = """\
outcomes.reject = "estimate"
scenarios.alt.effect = 0.3
constraints.low = "quantile(alt.reject, 0.1) >= 0.15"
"""
CASES = {  # the function, the rest of the study file, and the outcome as it is revised
    "continuous": ("continuous", POWER + FIXED, "z > 2.33"),
    "discrete": ("discrete", POWER + FIXED, "z > 2.33"),
    "free-threshold": ("continuous", POWER + FREE, "z > critical + 0.01"),
    "quantile": ("continuous", QUANTILE, "estimate - 0.01"),
}
CELL = """\
design.n = 100
scenarios.alt.effect = 0.3
outcomes = { error = "estimate - effect", covered = "abs(estimate - effect) < 0.277" }
[estimate]
mean = "alt.z"
bias = "alt.error"
coverage = "alt.covered"
spread = "sd(alt.estimate)"
upper = "quantile(alt.estimate, 0.975)"
conditional = "mean_if(alt.estimate, alt.z > 1.96)"
ratio = "alt.estimate / alt.z"
reduction = "1 - sd(alt.estimate) ** 2 / sd(alt.a) ** 2"
[options.estimate]
"""
CELLS = {"cell": "replicates = {count}", "cell-by-rule": "half_width = 1e-6"}  # which is never met
Figures = dict[str, tuple[float, float]]


def figures(function: str, keys: str, budget: int, commands: Sequence[Sequence[str]]) -> Figures:
    """Of `run`, and then of each command."""
    found = {}
    with tempfile.TemporaryDirectory() as place:
        Path(place, "trial.py").write_text(SIMULATOR)
        Path(place, "study.toml").write_text(STUDY.format(function=function) + keys)
        for name, *arguments in (("run", "--budget", str(budget), "--workers", "1"), *commands):
            study = "study.toml" if name == "run" else "growth"
            label = f"{name} {arguments[-1]}" if name == "export" else name
            found[label] = measured("-m", "simsize", name, study, *arguments, folder=Path(place), repeats=1)[
                1:
            ]
    return found


def with_scenarios(count: int) -> Figures:
    keys = "".join(
        f'scenarios.s{i}.effect = {0.3 + 0.2 * i / count}\nconstraints.c{i} = "s{i}.reject >= 0.8"\n'
        for i in range(count)
    )
    return figures("continuous", SEARCH + FIXED + keys, 2000 * count, [("report", "-o", "report.html")])


def with_replicates(case: str, count: int) -> Figures:
    function, keys, revised = CASES[case]
    exports = [("export", "--what", "replicates", "-o", "all.csv"), ("export", "-o", "all.json")]
    revision = ("revise", "--outcome", f"reject={revised}")
    return figures(function, SEARCH + keys, count, [revision, *(exports if case == "continuous" else ())])


def with_cell(case: str, count: int) -> Figures:
    """One [estimate] cell, with every kind of quantity."""
    commands = [("revise", "--confidence", "0.9"), ("results",), ("report", "-o", "report.html")]
    return figures("continuous", CELL + CELLS[case].format(count=count), count, commands)


def rows(case: str, small: Figures, large: Figures) -> Iterator[str]:
    for command in small:
        both = " | ".join(
            f"{seconds:.1f} s, {peak:.0f} MB" for seconds, peak in (small[command], large[command])
        )
        yield f"| {case} | `{command}` | {both} | {large[command][0] / small[command][0]:.1f} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    cases = ["scenarios", *CASES, *CELLS]
    parser.add_argument("--only", nargs="+", choices=cases, default=cases)
    print("| Case | Command | Small | Ten times as large | Ratio of times |")
    for case in parser.parse_args().only:
        if case == "scenarios":
            small, large = map(with_scenarios, SCENARIOS)
        else:
            measure = with_cell if case in CELLS else with_replicates
            small, large = (measure(case, count) for count in REPLICATES)
        print(*rows(case, small, large), sep="\n", flush=True)


if __name__ == "__main__":
    main()
