"""What an estimate tells the user. A `row` is a quantity's entry in the answer's details."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from simsize.errors import inputs_text
from simsize.methods.estimate.rules import Stopping
from simsize.stats.stopping import Omega, Rule

_FEW = 100
UNPAIRED = (
    "Imported counts are not used, since a quantity combines two outcomes, and counts do not say which came "
    "together. Import a row for each replicate."
)
_TITLES = {
    "half-width": "Half-width rule",
    "omega": "Omega test",
    "unitless omega": "Unitless variant of the Omega test",
}


@dataclass(frozen=True)
class Signs:
    """What a quantity's replicates look like. `stuck`: the Omega test is unmet, and the mean may be 0."""

    binary: bool
    quantile: bool
    stuck: bool
    heavy_tails: bool


def verdict(count: int, scenarios: int, stopping: Stopping, converged: bool) -> str:
    replicates = f"{count:,} replicates{' in each scenario' if scenarios > 1 else ''}"
    if stopping.replicates:
        fixed = f"The count is fixed at {stopping.replicates:,}"
        return f"{fixed}, and {'the estimates use' if converged else 'there are only'} {replicates}."
    if converged:
        return f"The stopping rule was met after {replicates}, and the estimates use just those."
    return f"Not converged: the stopping rule is not met after {replicates}."


def table_verdict(counts: Sequence[int], waiting: int, stopping: Stopping) -> str:
    span = " to ".join(dict.fromkeys(f"{count:,}" for count in (min(counts), max(counts))))
    used = f"The cells use {span} replicates in each scenario."
    goal = f"the fixed count of {stopping.replicates:,}" if stopping.replicates else "the stopping rule"
    if waiting:
        return f"Not finished: {waiting:,} of {len(counts):,} cells fall short of {goal}. {used}"
    return f"Every cell {'has reached' if stopping.replicates else 'met'} {goal}. {used}"


def outlook(stopping: Stopping, converged: bool, hopeless: bool, missing: int | None) -> str:
    """What more replicates would do, as a sentence to append."""
    if converged or hopeless:
        return ""
    if missing is None:
        return " Add budget to go on."
    return (
        f" That takes {missing:,} more."
        if stopping.replicates
        else f" Roughly {missing:,} more may be enough."
    )


def ignored(stopping: Stopping) -> Iterator[str]:
    if stopping.overruled:
        yield f"options.estimate.replicates fixes the count, so {stopping.overruled} has no effect."


def _rule(row: Mapping[str, Any]) -> str:
    if "omega" in row:
        settings = f"omega {row['omega']:g}, run_length {row['run_length']}"
    else:
        settings = f"half_width {row['half_width']:.3g}" if row["half_width"] else "the default half_width"
    return f"({settings}, minimum {row['minimum']})"


def report(name: str, row: dict[str, Any]) -> str:
    """All that a methods section needs to reproduce the count."""
    return (
        f"{_TITLES[row['rule']]} for {name} {_rule(row)}: {'met' if row['met'] else 'not met'} at "
        f"{row['replicates']:,} replicates, with Monte Carlo error {row['monte_carlo_error']:.2g}."
    )


def errors(by_name: Mapping[str, float]) -> str:
    return f"Monte Carlo errors: {', '.join(f'{name} {error:.2g}' for name, error in by_name.items())}."


def table_rules(quantities: Mapping[str, Mapping[str, Any]]) -> Iterator[str]:
    """Each distinct rule of a table, with the quantities that it watches."""
    watched: dict[tuple[str, str], list[str]] = {}
    for name, row in quantities.items():
        if row["rule"] in _TITLES:
            watched.setdefault((_TITLES[row["rule"]], _rule(row)), []).append(name)
    return (f"{title} for {', '.join(names)} {settings}." for (title, settings), names in watched.items())


def in_cells(inputs: Mapping[str, Any], others: int, text: str) -> str:
    also = f", and likewise in {others:,} other cell{'s' * (others > 1)}" if others else ""
    return f"At {inputs_text(inputs)}{also}: {text}"


def no_estimate(name: str, summary: bool = False) -> str:
    few = "too few replicates have a value for it" if summary else "its replicates failed"
    return f"{name} has no estimate: {few}, or its expression is undefined."


def doubts(
    name: str, mean: float, rule: Rule | None, row: dict[str, Any], signs: Signs
) -> Iterator[tuple[str, str]]:
    """Reasons to doubt a quantity's interval, each after its kind."""
    count, error = row["replicates"], row["monte_carlo_error"]
    omega, remedy = isinstance(rule, Omega), "raise minimum" if rule else "raise replicates"
    if omega and error == 0 and mean == 0:
        yield "zero", f"{name} was 0 in every replicate, so the Omega test can never be met. Use half_width."
    elif (
        error == 0 and not signs.quantile
    ):  # that of a discrete outcome has no error, though the outcome varies
        yield (
            "constant",
            f"{name} did not vary in {count:,} replicates. If a rare event can change it, {remedy}.",
        )
    elif signs.stuck:
        text = "The Omega test divides by it, so it may never be met, whatever the budget. Use half_width."
        yield "near zero", f"The mean of {name} cannot be told from 0. {text}"
    elif omega and row["met"]:
        reached = row["half_width_reached"]
        yield "omega", f"The Omega test does not control precision: {name} is known to ±{reached:.2g}."
        if signs.binary:
            text = "so a lucky run can end the Omega test early. half_width is safer."
            yield "binary", f"{name} is binary, {text}"
    if signs.heavy_tails and not signs.quantile:
        text = f"With tails so heavy the interval may be too narrow; {remedy}."
        yield "tails", f"One replicate accounts for over a quarter of the variance of {name}. {text}"
    elif error > 0 and not (signs.binary or signs.quantile or omega) and row["met"] and count < _FEW:
        yield (
            "few",
            f"{name} rests on few replicates. If it is skewed, the interval may be too narrow; {remedy}.",
        )
