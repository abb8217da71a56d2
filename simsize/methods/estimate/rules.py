"""The stopping rule of each quantity, from its entry in [estimate] and from [options.estimate]."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from simsize import limits
from simsize.errors import InputError
from simsize.methods.measure_limits import estimate_of, has_summary, has_tied_quantile
from simsize.methods.rows import DesignRows, function_of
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


class Stopping:
    """When a cell has enough: at a fixed count of `replicates`, or else by `rules`, which follow the quantities.

    With a fixed count each rule is None, and `notes` tell of a setting of a rule that was given all the same.
    """

    def __init__(self, question: Question, design: Design) -> None:
        shared = validate(EstimateOptions, question.options, "options.estimate").model_dump(exclude_none=True)
        self.replicates: int | None = shared.pop("replicates", None)
        rules = [_rule_for(question, quantity, design, shared) for quantity in question.quantities]
        self.rules, self.notes = [None if self.replicates else rule for rule in rules], list[str]()
        if self.replicates:
            require_support(question, self.replicates, "options.estimate.replicates")
            given = [f"estimate.{q.name}.{key}" for q in question.quantities for key in q.settings]
            given += [f"options.estimate.{key}" for key in shared]
            if given:
                self.notes.append(
                    f"options.estimate.replicates fixes the count, so {given[0]} has no effect."
                )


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
    wanted = rule.half_width if isinstance(rule, HalfWidth) else None
    if not wanted or not has_summary(rows.question, measure) or has_tied_quantile(rows, measure):
        return 0.0
    reported = estimate_of(rows, measure)
    return (reported.high - reported.low) / 2 / wanted


def _rule_for(question: Question, quantity: Quantity, design: Design, shared: Mapping[str, Any]) -> Rule:
    rule = rule_of(quantity.settings, f"estimate.{quantity.name}", shared)
    fewest = [fewest_replicates(q.level, question.confidence) for q in quantiles_in(question, quantity)]
    if isinstance(rule, Omega) and (fewest or not _is_linear(quantity, design)):
        raise InputError(
            f'estimate.{quantity.name}: "{quantity.expression.text}" has no value in a single replicate, '
            "which the Omega test needs. Define it in [outcomes], or use half_width."
        )
    return replace(rule, minimum=max([rule.minimum, *fewest]))


def _is_linear(quantity: Quantity, design: Design) -> bool:
    """Whether the expression of means is also the mean of the expression, as a difference is."""
    trials = np.random.default_rng(0).normal(0, 10, (len(quantity.terms), 64)).T
    each, pooled = map(function_of(quantity, design), (trials, trials.mean(axis=0)))
    return bool(abs(each.mean() - pooled) <= 1e-9 * np.abs(each).max())
