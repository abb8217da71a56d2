"""What the evidence says of a question's objectives and constraints, at any design."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.special import ndtr, ndtri

from simsize.evidence.history import History, OnDemand, Sample
from simsize.methods.adaptive.encoding import Encoding
from simsize.methods.adaptive.rounding import Hypotheses, Rounding, Rule, Weights, fit_rounded
from simsize.methods.adaptive.statistics import Statistics
from simsize.methods.settings import setting_columns
from simsize.question.definition import Columns, Constraint, Measure, Question, Term
from simsize.question.expressions import Floats
from simsize.question.statistics import Statistic, statistic_of
from simsize.records import Prediction
from simsize.stats.gp import likelihoods
from simsize.stats.gp.likelihoods import SKEWED, Observations, skewed_observations
from simsize.stats.gp.model_average import JUMPS_SHOWN, JointPosterior, Posterior, Roughness, Surrogate

Posteriors = Mapping[Term, Posterior]
Samples = Mapping[Term, Sample]
_JOINTS_KEPT = 6  # terms whose joint posteriors are kept, since each takes megabytes
_SECANT = 1.5  # SDs on each side over which an expression's slope is taken


def sharing(measure: Measure, term: Term) -> int:
    """How many of a measure's terms come from the same replicates as this one.

    Their surrogates are fitted apart, but their errors are not independent. Whatever the correlation, the
    variance of a sum of k terms is at most k times the sum of their variances.
    """
    return sum(other.scenario == term.scenario for other in measure.terms)


@dataclass(frozen=True)
class Linear:
    """A measure to first order in its terms' latent values. Each array is (designs,)."""

    value: Floats
    sd: Floats
    slopes: Mapping[Term, Floats]

    def __getitem__(self, which: Any) -> "Linear":
        slopes = {term: slope[which] for term, slope in self.slopes.items()}
        return Linear(self.value[which], self.sd[which], slopes)


@dataclass(frozen=True)
class Model:
    """An independent surrogate for each term of the question, over the sizes that the simulator uses.

    `statistics` and `rounding_weights` serve planning and notes, and are not stored. `encodings` replace `encoding`
    in the scenarios whose assumptions vary. The columns that their terms are asked about must include those.
    """

    question: Question
    encoding: Encoding
    surrogates: Mapping[Term, Surrogate]
    roundings: Mapping[Term, Rounding]
    encodings: Mapping[str, Encoding]
    statistics: Statistics = field(default_factory=Statistics)
    rounding_weights: Mapping[Term, Sequence[Weights]] = field(default_factory=dict)

    @classmethod
    def fit(cls, question: Question, samples: Samples, known: Statistics, pilot: bool = False) -> Self:
        """A `pilot` fit averages only a few models."""
        encoding = Encoding.covering(question, [d for sample in samples.values() for d in sample.designs])
        surrogates, roundings, weights, encodings = {}, {}, {}, {}
        for scenario in question.scenarios:
            if scenario.varying:
                seen = [a for t, s in samples.items() if t.scenario == scenario.name for a in s.assumptions]
                encodings[scenario.name] = encoding.with_assumptions(scenario, seen)
        for term, sample in samples.items():
            own, scenario = encodings.get(term.scenario, encoding), question.scenario(term.scenario)
            designs = {**question.columns(sample.designs), **setting_columns(scenario, sample.assumptions)}
            ingredients = question.ingredients(term.outcome)
            roughness = Roughness(
                known.kind(term) if sample.binary else None,
                skewed=skewness_of(sample) > SKEWED,
                rescored=not set(question.outcome_only).isdisjoint(ingredients),
                pilot=pilot,
                for_set=len(question.objectives) > 1,
            )
            names = (a.name for a in encoding.axes if a.name not in (*ingredients, *question.outcome_only))
            about = (Hypotheses.about(question, own, name, designs, known, term) for name in names)
            hypotheses = [each for each in about if each]
            data = _observations(own.inputs(designs), sample, statistic_of(question, term))
            negligible = 0.02 * (1 - question.confidence)
            fitted = fit_rounded(own, designs, data, roughness, hypotheses, negligible)
            surrogates[term], roundings[term], weights[term] = fitted
        verdicts = {t: surrogates[t] for t in samples if samples[t].binary and not known.kind(t)}
        return cls(
            question, encoding, surrogates | _as_one_test(verdicts), roundings, encodings, known, weights
        )

    def simplified(self, share: float) -> Self:
        """A quicker model, without the least likely `share` of each average."""
        return replace(self, surrogates={t: s.without_lightest(share) for t, s in self.surrogates.items()})

    def without_suspicions(self) -> Self:
        """Without the rounding that is merely possible. Probes test that far more cheaply than replicates do."""
        return replace(self, roundings={t: r if r.rules else Rounding() for t, r in self.roundings.items()})

    @cached_property
    def verdicts(self) -> list[Term]:
        """The constraints' binary outcomes that come without their statistic, so that jumps could be hidden."""
        terms = dict.fromkeys(term for constraint in self.question.constraints for term in constraint.terms)
        return [t for t in terms if self.surrogates[t].link.name == "probit" and not self.statistics.kind(t)]

    @cached_property
    def jumping(self) -> list[Term]:
        """The means that jump between neighbouring designs. For a verdict, the replicates must have shown it."""
        return [
            term
            for term, surrogate in self.surrogates.items()
            if (surrogate.misfit.shows_jumps if term in self.verdicts else surrogate.misfit.jumpy > 0.5)
        ]

    @cached_property
    def if_smooth(self) -> Self:
        """Without the jumps that are allowed for only because a verdict could hide them."""
        smooth = {term: self.surrogates[term].without_jumps(unless=JUMPS_SHOWN) for term in self.verdicts}
        return replace(self, surrogates={**self.surrogates, **smooth})

    def at(self, columns: Columns, posteriors: Posteriors | None = None) -> "ModelAt":
        return ModelAt(self, columns, posteriors or self.posteriors(columns))

    def posteriors(self, columns: Columns, smooth: bool = False) -> Posteriors:
        """Only those that are read cost anything. `smooth` gives the curve through any steps and saw-teeth."""

        def posterior(term: Term) -> Posterior:
            rivals = None if smooth else self.roundings[term].rival_inputs(self.encoding, columns)
            return self.surrogates[term].posterior(self.inputs(term, columns, not smooth), smooth, rivals)

        return OnDemand(self.surrogates, posterior)

    def joints(self, columns: Columns) -> Mapping[Term, JointPosterior]:
        def joint(term: Term) -> JointPosterior:
            rivals = self.roundings[term].rival_inputs(self.encoding, columns)
            return self.surrogates[term].joint(self.inputs(term, columns), rivals)

        return OnDemand(self.surrogates, joint, _JOINTS_KEPT)

    def inputs(self, term: Term, columns: Columns, rounded: bool = True) -> Floats:
        """The inputs of a term's surrogate, under its likeliest rounding: (designs, input columns)."""
        encoding = self.encodings.get(term.scenario, self.encoding)
        return encoding.inputs(self.roundings[term].applied(columns) if rounded else columns)

    @cached_property
    def rules(self) -> dict[Rule, float]:
        """The rounding rules that any term was fitted under, each with its highest probability."""
        pairs = (pair for rounding in self.roundings.values() for pair in rounding.rules.items())
        return dict(sorted(pairs, key=lambda pair: pair[1]))

    def own_sample(self, trial: History, term: Term, columns: Columns, prior: Posterior) -> Sample:
        """A trial's replicates, scored at each of its designs in `columns`: an entry for each of `prior`'s."""
        return trial.sample_over(term, trial.points[0].design, columns, rough=True)

    def to_json(self) -> dict[str, Any]:
        surrogates = [
            {"term": asdict(term), **surrogate.to_json(), "rounding": self.roundings[term].to_json()}
            for term, surrogate in self.surrogates.items()
        ]
        encodings = {scenario: encoding.to_json() for scenario, encoding in self.encodings.items()}
        return {"encoding": self.encoding.to_json(), "encodings": encodings, "surrogates": surrogates}

    @classmethod
    def from_json(cls, question: Question, state: Mapping[str, Any]) -> Self:
        stored = {Term(**each["term"]): each for each in state["surrogates"]}
        surrogates = {term: Surrogate.from_json(stored[term]) for term in stored if term in question.terms}
        roundings = {term: Rounding.from_json(stored[term]["rounding"]) for term in surrogates}
        encodings = {scenario: Encoding.from_json(axes) for scenario, axes in state["encodings"].items()}
        return cls(question, Encoding.from_json(state["encoding"]), surrogates, roundings, encodings)


@dataclass(frozen=True)
class ModelAt:
    """What a model says of its question's measures at some designs."""

    model: Model
    columns: Columns
    posteriors: Posteriors

    def linear(self, measure: Measure) -> Linear:
        links = {term: self.model.surrogates[term].link for term in measure.terms}
        values = {**self.columns, **{t.name: link.mean(self.posteriors[t].mean) for t, link in links.items()}}
        value = measure.expression.evaluate(values) + np.zeros(len(next(iter(self.columns.values()))))
        slopes, variance = {}, np.zeros(len(value))
        for term, link in links.items():
            mean, sd = self.posteriors[term].mean, self.posteriors[term].sd
            sides = link.mean(mean + _SECANT * sd * np.array([[-1.0], [1.0]]))
            below, above = measure.expression.evaluate(values | {term.name: sides})
            with np.errstate(invalid="ignore"):
                slopes[term] = np.nan_to_num((above - below) / (2 * _SECANT * sd), posinf=1e99, neginf=-1e99)
            variance += sharing(measure, term) * (slopes[term] * sd) ** 2
        return Linear(value, np.sqrt(variance), slopes)

    def slack(self, constraint: Constraint) -> Linear:
        """How far a constraint is on the right side; on the latent scale if it is one mean."""
        if constraint.is_one_mean:
            term = constraint.terms[0]
            gap = self._gap(constraint, self.posteriors[term].mean)
            return Linear(gap, self.posteriors[term].sd, {term: np.ones(len(gap))})
        linear = self.linear(constraint)
        gap = np.nan_to_num(constraint.sign * (linear.value - constraint.threshold), nan=-1e99)
        return Linear(np.clip(gap, -1e99, 1e99), np.maximum(linear.sd, 1e-30), linear.slopes)

    def margins(self, constraint: Constraint) -> Floats:
        """For a constraint on one mean, each model's slack in its own SDs: (models, designs)."""
        posterior = self.posteriors[constraint.terms[0]]
        return (self._gap(constraint, posterior.means) / posterior.sds).clip(-1e6, 1e6)

    def _gap(self, constraint: Constraint, latent: Floats) -> Floats:
        link = self.model.surrogates[constraint.terms[0]].link
        return constraint.sign * (latent - link.latent(constraint.threshold))

    def score(self, constraint: Constraint) -> Floats:
        """The normal quantile of the chance that each design meets the constraint."""
        if not constraint.is_one_mean:
            slack = self.slack(constraint)
            return (slack.value / slack.sd).clip(-1e6, 1e6)
        margins, weights = self.margins(constraint), self.posteriors[constraint.terms[0]].weights
        side = np.where(weights @ margins < 0, -1.0, 1.0)
        tail = weights @ ndtr(-side * margins)
        exact = -side * ndtri(np.minimum(tail, 1 - 1e-16))
        return np.asarray(np.where(tail > 1e-300, exact, side * (side * margins).min(axis=0)))

    def draws(self, measure: Measure, count: int, rng: np.random.Generator) -> dict[str, Any]:
        """The designs' columns, and draws (count, designs) of each mean: joint ones if the posteriors are."""
        drawn: dict[str, Any] = dict(self.columns)
        for term in measure.terms:
            posterior, spread = self.posteriors[term], sharing(measure, term) ** 0.5
            latent = posterior.mean + spread * (posterior.draws(count, rng) - posterior.mean)
            drawn[term.name] = self.model.surrogates[term].link.mean(latent)
        return drawn

    def prediction(self, measure: Measure) -> Prediction:
        """The posterior median, with limits that each hold one-sidedly at the question's confidence."""
        confidence, term = self.model.question.confidence, measure.terms[0]
        levels = np.array([1 - confidence, 0.5, confidence])
        if measure.is_one_mean:
            low, middle, high = self.model.surrogates[term].link.mean(self.posteriors[term].quantiles(levels))
        else:
            values = measure.expression.evaluate(self.draws(measure, 2000, np.random.default_rng(0)))
            low, middle, high = np.quantile(values, levels, axis=0)
        return Prediction(middle, self.linear(measure).sd, low, high)


def _as_one_test(verdicts: Mapping[Term, Surrogate]) -> dict[Term, Surrogate]:
    """What one scenario has shown of a test holds in the others, which may have too few replicates to show it.

    That is that it jumps; or, from the shape of its power, that it does not look at a single count.
    """
    jumping = {term.outcome for term, fit in verdicts.items() if fit.misfit.shows_jumps}
    several = {t.outcome for t, fit in verdicts.items() if t.wants > 0 and fit.weights @ fit.single < 0.01}
    agreed = {}
    for term, fit in verdicts.items():
        if term.outcome in jumping:
            agreed[term] = fit.with_jumps()
        elif term.outcome in several and term.wants < 0:
            agreed[term] = fit.without_single()
    return agreed


def skewness_of(sample: Sample) -> float:
    """The size of a continuous outcome's typical skewness; 0 for a binary one."""
    if sample.binary or not len(sample.skewness):
        return 0.0
    counts, variances = sample.count.astype(float), np.nan_to_num(sample.variance)
    return abs(likelihoods.typical_skewness(counts, variances, sample.skewness))


def _observations(inputs: Floats, sample: Sample, summary: Statistic | None) -> Observations:
    counts, variances = sample.count.astype(float), np.nan_to_num(sample.variance)
    if sample.binary:
        return Observations.binary(inputs, counts, sample.mean)
    if skewness_of(sample) > SKEWED:
        data = skewed_observations(inputs, counts, sample.mean, variances, sample.skewness, sample.minimum)
        return likelihoods.for_heavy_tail(data, variances) if summary and summary.function == "sd" else data
    return Observations.continuous(inputs, counts, sample.mean, variances)
