"""How a simulator may round a size, such as `n // k`, and which rounding the evidence on one mean supports.

For each parameter the hypotheses are: no rounding; each of its `candidate_rules`; steps of some width at unknown
places; and that the parameter has no effect, in places or at all. The ordinary replicates bear on the rules, since
a rule moves the mean by its slope times the part that goes unused. Probes bear on all of them, but may also agree
by chance, as binary outcomes often do. How often one replicate tells two different trials apart depends on how the
simulator uses its random numbers, so that rate is unknown and is averaged over.

Shapes: H hypotheses, of which the first 1 + R are no rounding and the R rules; P pairs; n observed points.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from itertools import combinations, groupby
from typing import Any, Self

import numpy as np
from scipy.special import softmax

from simsize.methods.adaptive.encoding import Axis, Encoding
from simsize.methods.adaptive.statistics import Pair, Statistics
from simsize.methods.space import Space
from simsize.question.definition import Columns, Question, Term
from simsize.question.expressions import Floats
from simsize.stats.gp.likelihoods import Observations
from simsize.stats.gp.model_average import Roughness, Shifts, Surrogate, fit_surrogate

# For each mode: its function, and how far below a whole number the values that round to it begin.
_MODES: dict[str, tuple[Any, float]] = {
    "floor": (np.floor, 0.0),
    "ceil": (np.ceil, 1.0),
    "round": (np.rint, 0.5),  # halves go to the even number, as in Python and R
    "half-up": (lambda ratio: np.floor(ratio + 0.5), 0.5),
}
_BY_PARAMETER = {"floor": 0.06, "ceil": 0.012, "round": 0.01, "half-up": 0.001}
_BY_CONSTANT = {"floor": 1.0, "ceil": 0.25, "round": 0.1}
_OF_PRODUCT = {"floor": 0.06, "round": 0.05, "ceil": 0.02, "half-up": 0.004}
_FACTORS = {1: 1.0, 2: 0.25, 3: 0.03, 4: 0.03}
_ODD_CONSTANT = 0.0003
_CONSTANTS = (
    dict.fromkeys(range(2, 51), _ODD_CONSTANT)
    | dict.fromkeys((15, 16, 20, 24, 25, 30, 40, 50, 60, 100), 0.0015)
    | dict.fromkeys((2, 3, 4, 5, 6, 8, 10, 12), 0.005)
)
_STATED_CONSTANT = 0.01  # one that is a scenario's value, or a fixed parameter's
_LARGEST_RATIO = 10  # of a real parameter that may multiply a size
_RATES = np.array([0.0, 0.03, 0.1, 0.3, 0.999])  # at which one replicate tells two different trials apart
_RATE_PRIOR = {False: np.array([0.3, 0.2, 0.2, 0.25, 0.05]), True: np.array([0, 0, 0, 0.01, 0.99])}
_SURPRISE = 1e-3  # no result of a pair is held to be less likely
_WIDTHS = 10  # of the steps at unknown places
# Prior odds against no rounding. Binary probes that agree by chance can look like steps, so those need more proof.
_UNKNOWN_STEPS, _NO_EFFECT = {True: 0.01, False: 0.0003}, 0.02
# The factor on those odds for each pair that agrees partly: steps that differ between replicates leave the mean smooth.
_IF_PARTLY = 0.003
_HIDDEN = 0.1  # the chance that probes cannot see a rounding, as when unused people are drawn, then dropped
_LEAVES_NOBODY = 0.02  # the factor on the odds of a rule that would leave nobody at some simulated design
# Less likely rivals would draw replicates away from the answer, to little end.
_RIVALS, _LEAST_WEIGHT = 3, 0.15


@dataclass(frozen=True)
class Rule:
    """Only `mode(parameter / (factor * by))` matters or, when it `multiplies`, `mode(parameter * by)`."""

    parameter: str
    mode: str
    factor: int = 1
    by: tuple[str, ...] = ()
    multiplies: bool = False

    def used(self, columns: Columns) -> Floats:
        """The value of the parameter that the simulator in effect uses: `k * (n // k)` for `n // k`."""
        return np.asarray(used_values([self], columns)[0])

    def factor_by(self, columns: Columns) -> Any:
        """The product of the parameters in `by`."""
        return math.prod(np.asarray(columns[name], dtype=float) for name in self.by) * 1.0

    def lowest(self, space: Space, rows: Floats) -> Floats:
        """The rows, each with the least value of the parameter in its range that gives the same trial."""
        j = [parameter.name for parameter in space.question.parameters].index(self.parameter)
        if space.categorical[j]:
            return rows
        columns = space.columns(rows)
        used = self.used(columns)
        unit = self.factor_by(columns) ** (-1 if self.multiplies else 1) * self.factor
        edge, step = used - _MODES[self.mode][1] * unit, space.steps[j] or 1e-3 * rows[:, j]
        result = rows.copy()
        for value in (edge + step, edge + step / 2, edge):
            trial = rows.copy()
            trial[:, j] = value
            trial = space.snap(trial)
            better = (self.used(space.columns(trial)) == used) & (trial[:, j] < result[:, j])
            result[better] = trial[better]
        return result

    @property
    def text(self) -> str:
        """The whole number that matters, as an expression of the design."""
        operator = "*" if self.multiplies else "/"
        if self.mode == "floor" and not self.multiplies:
            return f"{self.parameter} // {self._unit_text}"
        inner = f"{self.parameter} {operator} {self._unit_text}"
        return f"floor({inner} + 0.5)" if self.mode == "half-up" else f"{self.mode}({inner})"

    @property
    def used_text(self) -> str:
        """`used`, as an expression of the design."""
        return f"{self.text} {'/' if self.multiplies else '*'} {self._unit_text}"

    @property
    def _unit_text(self) -> str:
        parts = [str(self.factor), *self.by] if self.factor > 1 else self.by
        return parts[0] if len(parts) == 1 else f"({' * '.join(parts)})"

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        return replace(cls(**stored), by=tuple(stored["by"]))


def used_values(rules: Sequence[Rule], columns: Columns, empty: float | None = None) -> Floats:
    """`Rule.used` for many rules: (rules, designs).

    Where a rule leaves nobody, the simulator must do something else, so the value stays, or becomes `empty`.
    """
    parts = []
    for _, group in groupby(rules, lambda rule: (rule.parameter, rule.mode, rule.by, rule.multiplies)):
        alike = list(group)
        rule, factors = alike[0], np.array([[each.factor] for each in alike], dtype=float)
        values, by = np.asarray(columns[rule.parameter], dtype=float), rule.factor_by(columns) * factors
        whole = _MODES[rule.mode][0](values * by if rule.multiplies else values / by)
        used = whole / by if rule.multiplies else whole * by
        parts.append(np.where(whole > 0, used, values if empty is None else empty))
    return np.concatenate(parts)


def candidate_rules(question: Question, encoding: Encoding, name: str) -> dict[Rule, float]:
    """The rules that might apply to a parameter, with their prior odds against no rounding."""
    axes = {axis.name: axis for axis in encoding.axes if axis.shift == 0 and not axis.levels}
    sizes = {other: (a.start + a.end) / 2 for other, a in axes.items() if a.size}  # mean logarithms
    parameter = next(parameter for parameter in question.parameters if parameter.name == name)
    if name not in sizes:
        if name not in {axis.name for axis in encoding.axes if not axis.levels}:
            return {}
        if parameter.choices or parameter.low < 0 or parameter.high > _LARGEST_RATIO:
            return {}
        return {
            Rule(name, mode, by=(size,), multiplies=True): odds / len(sizes)
            for size in sizes
            for mode, odds in _OF_PRODUCT.items()
        }
    others = [other for other in sizes if other != name]
    divisors: list[tuple[str, ...]] = [(other,) for other in others]
    if len(others) <= 3:
        divisors += combinations(others, 2)
    divisors = [by for by in divisors if sizes[name] - sum(sizes[other] for other in by) > np.log(1.5)]
    rules = {
        Rule(name, mode, factor, by): odds * share / len(divisors)
        for by in divisors
        for mode, odds in _BY_PARAMETER.items()
        for factor, share in _FACTORS.items()
    }
    constants = _CONSTANTS | dict.fromkeys(_stated_numbers(question), _STATED_CONSTANT)
    values = np.array(parameter.choices or (parameter.low, parameter.low + (parameter.step or 1)), float)
    useful = [c for c in sorted(constants) if 3 * c <= np.exp(axes[name].end) and (values % c).any()]
    return rules | {
        Rule(name, mode, constant): constants[constant] * share
        for mode, share in _BY_CONSTANT.items()
        for constant in useful
        if mode == "floor" or constants[constant] > _ODD_CONSTANT
    }


def _stated_numbers(question: Question) -> Iterator[int]:
    fixed = [
        p.choices[0] if p.choices else p.low
        for p in question.parameters
        if len(p.choices) == 1 or p.low == p.high
    ]
    for value in (*fixed, *(value for scenario in question.scenarios for value in scenario.values.values())):
        if isinstance(value, int | float) and value >= 2 and float(value).is_integer():
            yield from (int(value), 2 * int(value))


Rival = tuple[str, Rule | None]  # a parameter, and what may apply to it in place of the likeliest


@dataclass(frozen=True)
class Rounding:
    """What was found for one mean.

    `rules` has the likeliest rule of each parameter that seems rounded, with its probability. `rivals` match
    the surrogate's `shifts`. `steps` has the width of any steps that no rule explains, by parameter.
    """

    rules: Mapping[Rule, float] = field(default_factory=dict)
    rivals: tuple[Rival, ...] = ()
    steps: Mapping[str, float] = field(default_factory=dict)

    def applied(self, columns: Columns) -> Columns:
        return {**columns, **{rule.parameter: rule.used(columns) for rule in self.rules}}

    def rival_inputs(self, encoding: Encoding, columns: Columns) -> Floats | None:
        """Each rival's value of the input column that it changes: (rivals, designs)."""
        if not self.rivals:
            return None
        values = [(name, rule.used(columns) if rule else columns[name]) for name, rule in self.rivals]
        return np.array([encoding.axis(name).encode(value)[0] for name, value in values])

    def to_json(self) -> dict[str, Any]:
        return {
            "rules": [{"rule": asdict(rule), "probability": p} for rule, p in self.rules.items()],
            "rivals": [{"parameter": name, "rule": rule and asdict(rule)} for name, rule in self.rivals],
            "steps": dict(self.steps),
        }

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        rules = {Rule.from_json(each["rule"]): each["probability"] for each in stored["rules"]}
        rivals = [(r["parameter"], r["rule"] and Rule.from_json(r["rule"])) for r in stored["rivals"]]
        return cls(rules, tuple(rivals), stored["steps"])


@dataclass(frozen=True)
class Hypotheses:
    """Those about one parameter, with the probes and the simulated `designs` that bear on them."""

    question: Question
    encoding: Encoding
    name: str
    rules: tuple[Rule, ...]
    odds: Floats
    designs: Columns
    pairs: Sequence[Pair]
    continuous: bool  # whether the probes compare a continuous statistic

    @classmethod
    def about(
        cls, question: Question, encoding: Encoding, name: str, designs: Columns, seen: Statistics, term: Term
    ) -> Self | None:
        if not (candidates := candidate_rules(question, encoding, name)):
            return None
        rules, odds = tuple(candidates), np.array(list(candidates.values()))
        odds[(used_values(rules, designs, empty=0) == 0).any(axis=1)] *= _LEAVES_NOBODY
        pairs = seen.pairs(name, term)
        steps = _UNKNOWN_STEPS[seen.tell_apart(term)] * _IF_PARTLY ** sum(pair.partly for pair in pairs)
        odds = np.concatenate([[1], odds, np.full(_WIDTHS, steps / _WIDTHS), [_NO_EFFECT] * 2])
        return cls(question, encoding, name, rules, odds, designs, pairs, seen.tell_apart(term))

    @property
    def axis(self) -> Axis:
        return self.encoding.axis(self.name)

    @property
    def exact(self) -> int:
        """How many hypotheses say exactly which designs are one trial."""
        return 1 + len(self.rules)

    @cached_property
    def widths(self) -> Floats:
        values = np.asarray(self.designs[self.name], dtype=float)
        widest = max(0.3 * float(np.median(values)), 1e-9)
        ends = (1.2, max(widest, 2)) if self.axis.size else (widest / 30, widest)
        return np.geomspace(*ends, _WIDTHS)

    def used(self, columns: Columns) -> Floats:
        """(1 + R, designs)"""
        return np.vstack([columns[self.name], used_values(self.rules, columns)])

    @cached_property
    def inputs(self) -> Floats:
        """The parameter's input column at the simulated designs: (1 + R, designs)."""
        return self.axis.encode(self.used(self.designs))[0]

    def agreeing(
        self, low: Columns, high: Columns, replicates: Floats | int, fit: Surrogate | None
    ) -> Floats:
        """The chance that each pair of designs agrees, at each rate and under each hypothesis: (rates, H, P)."""
        gaps = np.asarray(high[self.name] - low[self.name], dtype=float)
        one_trial = np.vstack(
            [
                self.used(low) == self.used(high),
                np.clip(1 - gaps / self.widths[:, None], 0.01, 0.99),
                np.outer([0.5, 1.0], np.ones(len(gaps))),
            ]
        )
        least = np.zeros(len(gaps))  # replicates must differ at least as often as a binary outcome's means do
        if fit and fit.link.name == "probit" and not self.continuous:
            inputs = np.vstack([self.encoding.at_middle(low), self.encoding.at_middle(high)])
            least = np.abs(np.subtract(*fit.link.mean(fit.leading_mean(inputs)).reshape(2, -1)))
        by_chance = (1 - np.maximum(_RATES[:, None, None], least)) ** replicates
        return np.asarray(np.clip(one_trial + (1 - one_trial) * by_chance, _SURPRISE, 1 - _SURPRISE))

    def weighed(self, fit: Surrogate | None = None, fitted: int = 0) -> "Weights":
        """The posterior from the probes, and from a `fit` that was made under hypothesis number `fitted`."""
        logs, stakes = np.log(self.odds), np.ones(len(self.odds))
        agreeing = np.ones((1, len(logs), 0))
        if self.pairs:
            low = self.question.columns([pair.low for pair in self.pairs])
            high = self.question.columns([pair.high for pair in self.pairs])
            agreeing = self.agreeing(low, high, np.array([pair.replicates for pair in self.pairs]), fit)
        same = np.array([pair.same for pair in self.pairs], bool)
        with np.errstate(divide="ignore"):
            by_rate = np.log(np.where(same, agreeing, 1 - agreeing)).sum(axis=2)
            by_rate = by_rate + np.log(_RATE_PRIOR[self.continuous])[:, None]
        probed = np.logaddexp.reduce(by_rate)
        rates = np.exp(by_rate - probed)
        offsets = np.zeros((self.exact, 0))
        if fit:
            offsets = fit.offsets(self.encoding.column(self.name), self.inputs - self.inputs[fitted])
            factors, stakes[: self.exact] = fit.log_bayes_factors(offsets)
            logs[: self.exact] += factors
            logs[self.exact :] += factors[0]
        visible = softmax(logs + probed)
        probed[: self.exact] = np.logaddexp(
            np.log1p(-_HIDDEN) + probed[: self.exact], np.log(_HIDDEN) + probed[0]
        )
        return Weights(self, softmax(logs + probed), visible, rates, offsets, stakes)


@dataclass(frozen=True)
class Weights:
    """The posterior (H,) of some hypotheses, and the same were it sure that probes can see a rounding.

    `rates` (rates, H) is the posterior of the rate under each. `offsets` (1 + R, n) is how each would move the fit's
    latent values, and `stakes` (H,) the size of that move, in standard errors of the mean over all the replicates.
    """

    hypotheses: Hypotheses
    posterior: Floats
    visible: Floats
    rates: Floats
    offsets: Floats
    stakes: Floats

    @property
    def likeliest(self) -> int:
        """The likeliest rule, if it is clearly likelier than that there is none; else 0."""
        exact = self.hypotheses.exact
        best = int(self.posterior[:exact].argmax())
        return best if self.posterior[best] > self.posterior[0] * 2 + self.posterior[exact:].sum() else 0

    @property
    def step_width(self) -> float:
        """That of steps which no rule explains; 0 unless there probably are such."""
        weights = self.posterior[self.hypotheses.exact :][:_WIDTHS]
        return float(weights @ self.hypotheses.widths / weights.sum()) if weights.sum() > 0.5 else 0.0


def fit_rounded(
    encoding: Encoding,
    designs: Columns,
    data: Observations,
    roughness: Roughness,
    hypotheses: Sequence[Hypotheses],
    negligible: float,
) -> tuple[Surrogate, Rounding, list[Weights]]:
    """Fit a surrogate under the likeliest rounding of each parameter, with the next likeliest as its shifts."""
    chosen = [each.weighed().likeliest if each.continuous and each.pairs else 0 for each in hypotheses]
    for attempt in range(3):
        rules = {each.rules[i - 1]: 1.0 for each, i in zip(hypotheses, chosen, strict=True) if i}
        rounded = replace(data, inputs=encoding.inputs(Rounding(rules).applied(designs)))
        fit = fit_surrogate(encoding.columns, rounded, negligible, roughness)
        weights = [each.weighed(fit, i) for each, i in zip(hypotheses, chosen, strict=True)]
        if attempt == 2 or chosen == [each.likeliest for each in weights]:
            break
        chosen = [each.likeliest for each in weights]

    rules = {
        w.hypotheses.rules[i - 1]: float(w.posterior[i]) for w, i in zip(weights, chosen, strict=True) if i
    }
    if steps := {w.hypotheses.name: w.step_width for w in weights if w.step_width}:
        roughness = replace(roughness, step_sd=_step_sd(encoding, designs, fit, steps))
        fit = fit_surrogate(encoding.columns, rounded, negligible, roughness)
        return fit, Rounding(rules, (), steps), weights
    options = [
        (float(w.posterior[i]), w, int(i))
        for w, fitted in zip(weights, chosen, strict=True)
        for i in np.flatnonzero(w.posterior[: w.hypotheses.exact] > 0.005)
        if i != fitted and (i == 0 or (w.stakes[i] > 0.1 and w.posterior[i] > _LEAST_WEIGHT))
    ]
    if not (options := sorted(options, key=lambda option: -option[0])[:_RIVALS]):
        return fit, Rounding(rules), weights
    shares = np.array([share for share, _, _ in options])
    shifts = Shifts(
        shares / max(1.0, shares.sum() / 0.9),
        np.array([encoding.column(w.hypotheses.name) for _, w, _ in options]),
        np.array([w.offsets[i] for _, w, i in options]),
    )
    rivals = tuple((w.hypotheses.name, w.hypotheses.rules[i - 1] if i else None) for _, w, i in options)
    return replace(fit, shifts=shifts), Rounding(rules, rivals), weights


def _step_sd(encoding: Encoding, designs: Columns, fit: Surrogate, steps: Mapping[str, float]) -> float:
    """The latent value's SD about the smooth curve, were each design anywhere within its step."""
    variance = 0.0
    for name, width in steps.items():
        values, axis = np.asarray(designs[name], dtype=float), encoding.axis(name)
        moves = axis.encode(values + width)[0] - axis.encode(values)[0]
        rises = fit.offsets(encoding.column(name), moves[None])
        variance += float(np.average(rises[0] ** 2, weights=fit.data.counts)) / 12
    return float(variance**0.5)
