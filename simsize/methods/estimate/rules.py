"""The stopping rule of each quantity, from its entry in [estimate] and from [options.estimate]."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from simsize import limits
from simsize.errors import InputError
from simsize.methods.measure_limits import estimate_of, has_summary, has_tied_quantile
from simsize.methods.rows import DesignRows
from simsize.question.definition import Design, Measure, Quantity, Question
from simsize.question.schema import Real, TomlTable, Whole, validate
from simsize.question.statistics import fewest_replicates, quantiles_in, require_support
from simsize.stats.stopping import Decision, HalfWidth, Omega, Rule, decide_running

_OMEGA_ONLY = ("run_length", "unitless")


class RuleSettings(TomlTable):
    half_width: Annotated[Real, Field(gt=0)] | None = None
    omega: Annotated[Real, Field(gt=0)] | None = None
    run_length: Annotated[Whole, Field(ge=1)] | None = None
    minimum: Annotated[Whole, Field(ge=2)] | None = None
    unitless: bool | None = None


class EstimateOptions(RuleSettings):
    replicates: Annotated[Whole, Field(ge=2, le=limits.BUDGET)] | None = None


@dataclass(frozen=True)
class Stopping:
    """When a cell has enough: at a fixed count of `replicates`, or else by `rules`, which follow the quantities.

    With a fixed count each rule is None, and `overruled` names a setting of a rule that was given all the same.
    """

    rules: tuple[Rule | None, ...]
    replicates: int | None = None
    overruled: str | None = None

    @classmethod
    def of(cls, question: Question, design: Design) -> "Stopping":
        """Read and check a question's settings."""
        shared = validate(EstimateOptions, question.options, "options.estimate").model_dump(exclude_none=True)
        count = shared.pop("replicates", None)
        rules = _rules_of(question, design, shared)
        if count is None:
            return cls(tuple(rules))
        require_support(question, count, "options.estimate.replicates")
        given = [f"estimate.{q.name}.{key}" for q in question.quantities for key in q.settings]
        given += [f"options.estimate.{key}" for key in shared]
        return cls((None,) * len(rules), count, next(iter(given), None))


def _given(table: Mapping[str, Any], place: str) -> dict[str, Any]:
    given = validate(RuleSettings, table, place).model_dump(exclude_none=True)
    if "half_width" in given and "omega" in given:
        raise InputError(f"{place} has both half_width and omega, which are two rules. Keep one.")
    return given


def rule_of(settings: Mapping[str, Any], place: str, defaults: Mapping[str, Any] | None = None) -> Rule:
    """The rule that `settings` name. `defaults` fill in what they leave open."""
    own, shared = _given(settings, place), _given(defaults or {}, "options.estimate")
    merged = shared | own
    if "omega" in merged and "half_width" not in own:
        return Omega(**{key: value for key, value in merged.items() if key != "half_width"})
    if stray := [key for key in _OMEGA_ONLY if key in own]:
        raise InputError(f"{place}.{stray[0]} belongs to the Omega test. Give omega too, or remove it.")
    return HalfWidth(**{key: merged[key] for key in ("half_width", "minimum") if key in merged})


def decide_on_reported(rows: DesignRows, rules: Sequence[Rule], least: int = 0) -> Decision:
    """Whether the rows are enough for the question's measures, by the intervals that would be reported."""
    measures = rows.question.measures

    def excess(count: int) -> float:
        first = rows.first(count)
        return max(excess_width(first, measure, rule) for measure, rule in zip(measures, rules, strict=True))

    return decide_running(rows.running(measures), rules, rows.question.confidence, least, excess)


def excess_width(rows: DesignRows, measure: Measure, rule: Rule | None) -> float:
    """The half-width that a summary would report over the required one, or 0. The rule itself sees a t interval."""
    if not (isinstance(rule, HalfWidth) and rule.half_width and has_summary(rows.question, measure)):
        return 0.0
    if has_tied_quantile(rows, measure):
        return 0.0
    reported = estimate_of(rows, measure)
    return (reported.high - reported.low) / 2 / rule.half_width


def _rules_of(question: Question, design: Design, shared: Mapping[str, Any]) -> list[Rule]:
    rules = [rule_of(q.settings, f"estimate.{q.name}", shared) for q in question.quantities]
    for position, (quantity, rule) in enumerate(zip(question.quantities, rules, strict=True)):
        quantiles = quantiles_in(question, quantity)
        fewest = [fewest_replicates(quantile.level, question.confidence) for quantile in quantiles]
        rules[position] = replace(rule, minimum=max([rule.minimum, *fewest]))
        if isinstance(rule, Omega) and (quantiles or not _is_linear(quantity, design)):
            raise InputError(
                f'estimate.{quantity.name}: "{quantity.expression.text}" has no value in a single replicate, '
                "which the Omega test needs. Define it in [outcomes], or use half_width."
            )
    return rules


def _is_linear(quantity: Quantity, design: Design) -> bool:
    """Whether the expression of means is also the mean of the expression, as a difference is."""
    trials = np.random.default_rng(0).normal(0, 10, (len(quantity.terms), 64))
    names = [term.name for term in quantity.terms]
    each = quantity.expression.evaluate({**design, **dict(zip(names, trials, strict=True))})
    pooled = quantity.expression.evaluate({**design, **dict(zip(names, trials.mean(axis=1), strict=True))})
    return bool(abs(each.mean() - pooled) <= 1e-9 * np.abs(each).max())
