"""Which rounding, if any, the evidence on one simulated mean supports.

For each parameter the hypotheses are: no rounding; each rule of `rounding.candidates`; steps of some width at
unknown places; and that the parameter has no effect, in places or at all. Probes bear on all of them. The
ordinary replicates bear on the rules, since a rule moves the mean by its slope times the part that goes unused.
Shapes: H hypotheses, of which the first 1 + R are no rounding and the R rules; P pairs; n observed points.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.special import softmax

from simsize.methods.adaptive import probes
from simsize.methods.adaptive.encoding import Axis, Encoding
from simsize.methods.adaptive.rounding import Rule, candidates, used_values
from simsize.methods.adaptive.statistics import Statistics
from simsize.question.definition import Columns, Question, Term
from simsize.question.expressions import Floats
from simsize.stats.gp.likelihoods import Observations
from simsize.stats.gp.model_average import Surrogate, fit_surrogate
from simsize.stats.gp.priors import Roughness
from simsize.stats.gp.shifts import Shifts

_WIDTHS = 10  # of the steps at unknown places
# Prior odds against no rounding. Binary probes that agree by chance can look like steps, so those need more proof.
_UNKNOWN_STEPS, _NO_EFFECT = {True: 0.01, False: 0.0003}, 0.02
# The factor on those odds for each pair that agrees partly: steps that differ between replicates leave the mean smooth.
_IF_PARTLY = 0.003
_HIDDEN = (
    0.1  # the chance that probes cannot see a rounding, as when unused people are drawn and then dropped
)
_LEAVES_NOBODY = 0.02  # the factor on the odds of a rule that would leave nobody at some simulated design
# Less likely rivals would draw replicates away from the answer, to little end.
_RIVALS, _LEAST_WEIGHT = 3, 0.15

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
            "rules": [{"rule": rule.to_json(), "probability": p} for rule, p in self.rules.items()],
            "rivals": [{"parameter": name, "rule": rule and rule.to_json()} for name, rule in self.rivals],
            "steps": dict(self.steps),
        }

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        return cls(
            {Rule.from_json(each["rule"]): each["probability"] for each in stored["rules"]},
            tuple(
                (each["parameter"], each["rule"] and Rule.from_json(each["rule"]))
                for each in stored["rivals"]
            ),
            stored["steps"],
        )


@dataclass(frozen=True)
class Hypotheses:
    """Those about one parameter, with the probes and the simulated `designs` that bear on them."""

    question: Question
    encoding: Encoding
    name: str
    rules: tuple[Rule, ...]
    odds: Floats
    designs: Columns
    pairs: Sequence[probes.Pair]
    continuous: bool  # whether the probes compare a continuous statistic

    @classmethod
    def about(
        cls,
        question: Question,
        encoding: Encoding,
        name: str,
        designs: Columns,
        statistics: Statistics,
        term: Term,
    ) -> Self | None:
        if not (found := candidates(question, encoding, name)):
            return None
        odds = np.array(list(found.values()))
        odds[(used_values(list(found), designs, empty=0) == 0).any(axis=1)] *= _LEAVES_NOBODY
        pairs = statistics.probes.pairs(name, statistics.compared.get(term, ()))
        steps = _UNKNOWN_STEPS[statistics.tell_apart(term)] * _IF_PARTLY ** sum(pair.partly for pair in pairs)
        odds = np.concatenate([[1], odds, np.full(_WIDTHS, steps / _WIDTHS), [_NO_EFFECT] * 2])
        return cls(question, encoding, name, tuple(found), odds, designs, pairs, statistics.tell_apart(term))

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
        return (
            np.geomspace(1.2, max(widest, 2), _WIDTHS)
            if self.axis.size
            else np.geomspace(widest / 30, widest, _WIDTHS)
        )

    def used(self, columns: Columns) -> Floats:
        """(1 + R, designs)"""
        return np.vstack([columns[self.name], used_values(self.rules, columns)])

    @cached_property
    def inputs(self) -> Floats:
        """The parameter's input column at the simulated designs: (1 + R, designs)."""
        return self.axis.encode(self.used(self.designs))[0]

    def agreeing(self, low: Columns, high: Columns, replicates: Floats, fit: Surrogate | None) -> Floats:
        """`probes.chance_of_agreeing` for some pairs of designs."""
        gaps = np.asarray(high[self.name] - low[self.name], dtype=float)
        one_trial = np.vstack(
            [
                self.used(low) == self.used(high),
                np.clip(1 - gaps / self.widths[:, None], 0.01, 0.99),
                np.outer([0.5, 1.0], np.ones(len(gaps))),
            ]
        )
        least = np.zeros(len(gaps))
        if fit and fit.link.name == "probit" and not self.continuous:
            inputs = np.vstack([self.encoding.at_middle(low), self.encoding.at_middle(high)])
            least = np.abs(np.subtract(*fit.link.mean(fit.leading_mean(inputs)).reshape(2, -1)))
        return probes.chance_of_agreeing(one_trial, least, replicates)

    def weighed(self, fit: Surrogate | None = None, fitted: int = 0) -> "Weights":
        """The posterior from the probes, and from a `fit` that was made under hypothesis number `fitted`."""
        logs, stakes = np.log(self.odds), np.ones(len(self.odds))
        agreeing = np.ones((1, len(logs), 0))
        if self.pairs:
            low, high = (
                self.question.columns([getattr(p, end) for p in self.pairs]) for end in ("low", "high")
            )
            agreeing = self.agreeing(low, high, np.array([pair.replicates for pair in self.pairs]), fit)
        probed, rates = probes.likelihood(
            agreeing, np.array([p.same for p in self.pairs], bool), self.continuous
        )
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

    `rates` is as `probes.likelihood` gives it. `offsets` (1 + R, n) is how each would move the fit's latent
    values, and `stakes` (H,) the size of that move, in standard errors of the mean over all the replicates.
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
        return (
            fit_surrogate(encoding.columns, rounded, negligible, roughness),
            Rounding(rules, (), steps),
            weights,
        )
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
        tuple(encoding.column(w.hypotheses.name) for _, w, _ in options),
        np.array([w.offsets[i] for _, w, i in options]),
    )
    rivals = tuple((w.hypotheses.name, w.hypotheses.rules[i - 1] if i else None) for _, w, i in options)
    return replace(fit, shifts=shifts), Rounding(rules, rivals), weights


def _step_sd(encoding: Encoding, designs: Columns, fit: Surrogate, steps: Mapping[str, float]) -> float:
    """The latent value's SD about the smooth curve, were each design anywhere within its step."""
    variance = 0.0
    for name, width in steps.items():
        values, axis = np.asarray(designs[name], dtype=float), encoding.axis(name)
        rises = fit.offsets(
            encoding.column(name), axis.encode(values + width)[0][None] - axis.encode(values)[0]
        )
        variance += float(np.average(rises[0] ** 2, weights=fit.data.counts)) / 12
    return float(variance**0.5)
