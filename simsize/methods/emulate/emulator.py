"""One quantity of [emulate]: its settings, what the history says of it, and its kriging model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field
from scipy.spatial import KDTree

from simsize.errors import InputError
from simsize.evidence.history import History, Sample
from simsize.methods.emulate.domain import Domain
from simsize.methods.rows import function_of, scenarios_in
from simsize.question.definition import Design, Quantity, Question
from simsize.question.expressions import Floats
from simsize.question.schema import Real, TomlTable, Whole, Word, validate
from simsize.records import Prediction
from simsize.stats.gp.kriging import Correlation, Family, Kriging, fit_kriging, fit_published
from simsize.stats.intervals import OfMeans, adjusted_proportion, error_effects, normal_quantile

MOST_POINTS = 1_000  # fitting is cubic in the number of points


class EmulateOptions(TomlTable):
    algorithm: Annotated[Literal["default", "published"], Word] = "default"
    deterministic: bool | None = None
    replicates: Annotated[Whole, Field(ge=1)] | None = None
    run_length: Annotated[Whole, Field(ge=1, le=100)] = 5
    max_points: Annotated[Whole, Field(ge=3, le=MOST_POINTS)] | None = None
    batch: Annotated[Whole, Field(ge=1, le=100)] | None = None

    @property
    def published(self) -> bool:
        return self.algorithm == "published"

    @property
    def point_limit(self) -> int:
        return self.max_points or (100 if self.published else 200)


class Tolerances(TomlTable):
    """What the largest leave-one-out range and the largest standard error may be, in the quantity's units."""

    tolerance: Annotated[Real, Field(gt=0)]
    se_tolerance: Annotated[Real, Field(gt=0)] | None = None


def options_of(question: Question) -> EmulateOptions:
    options = validate(EmulateOptions, question.options, "options.emulate")
    if options.deterministic and (options.replicates or 1) > 1:
        raise InputError(
            "options.emulate: a deterministic simulator needs one replicate at each design. "
            "Remove replicates, or deterministic."
        )
    if options.deterministic is False and options.replicates == 1:
        raise InputError("options.emulate.replicates = 1 cannot show how noisy a design is. Use at least 2.")
    return options


def tolerances_of(question: Question, quantity: Quantity, options: EmulateOptions) -> tuple[float, float]:
    """Both `Tolerances`. The default fits a whole interval into the first, the published one a standard error."""
    place = f"emulate.{quantity.name}"
    if not quantity.settings:
        raise InputError(
            f"{place} needs a tolerance in its own units, as in "
            f'{{ of = "{quantity.expression.text}", tolerance = 0.02 }}.'
        )
    settings = validate(Tolerances, quantity.settings, place)
    tolerance, outcome = settings.tolerance, question.outcomes.get(quantity.terms[0].outcome)
    if quantity.is_one_mean and outcome and outcome.is_yes_no and tolerance >= 1:
        raise InputError(
            f"{place}.tolerance is {tolerance:g}, but {quantity.expression.text} is a probability. "
            'Write 0.02 or "2%" for two percentage points.'
        )
    standard_errors = 1.0 if options.published else max(1.0, normal_quantile(question.confidence))
    return tolerance, settings.se_tolerance or tolerance / standard_errors


_NEIGHBOURS = 4  # a design's variance borrows from this many others,
_BORROWED = 30.0  # which count for this many degrees of freedom: a skewed outcome has few of its own
_ROUNDING = 1e-12  # replicates that differ by less, relative to their size, are equal


class QuantityData:
    """A quantity at the designs in the domain where it has a value. `x` has shape (n, k), the rest (n,).

    `count` is the fewest replicates behind any of its means. `spread / count` is the Monte Carlo variance of
    `value`, so `spread` is 0 throughout unless `noisy`. A `proportion` is the mean of a binary outcome, and a
    `probability` is anything that such means confine to [0, 1]. When a mean is `whole` at every design, equal
    replicates may well be a coincidence.
    """

    def __init__(self, history: History, domain: Domain, quantity: Quantity) -> None:
        self._history, self._quantity = history, quantity
        samples, deterministic = self._aligned(domain), options_of(history.question).deterministic
        self.designs, self.value = samples[0].designs, self._values(samples)
        self.x = domain.locate(self.designs)
        self.count = np.min([sample.count for sample in samples], axis=0).astype(float)
        # Binary replicates agree by chance far too often for their agreement to show that there is no noise.
        binary = not deterministic and any(sample.binary for sample in samples)
        differ = any(np.any(np.sqrt(s.variance) > _ROUNDING * np.abs(s.mean)) for s in samples)
        self.noisy = bool(self.designs) and (differ or binary or deterministic is False)
        self.spread = self._variance(samples) * self.count if self.noisy else np.zeros(len(self.designs))
        self.repeats = int(np.sum(self.count - 1))
        self.proportion = self.noisy and quantity.is_one_mean and samples[0].binary
        self.probability = all(sample.binary for sample in samples) and _stays_a_probability(quantity)
        self.whole = any(np.all(sample.mean % 1 == 0) for sample in samples)

    def spread_near(self, points: Floats) -> Floats:
        """A guess of `spread` at `points` (m, k), from the designs around each."""
        return local_mean(self.x, self.spread, points, 2) if len(self.x) else np.zeros(len(points))

    def _function(self, samples: Sequence[Sample]) -> OfMeans:
        return function_of(self._quantity, self._history.question.columns(samples[0].designs))

    def _values(self, samples: Sequence[Sample]) -> Floats:
        return self._function(samples)(np.array([sample.mean for sample in samples]).T)

    def _aligned(self, domain: Domain) -> list[Sample]:
        """Each term at the same designs: those in the domain at which the quantity is a finite number."""
        samples = [self._history.sample(term) for term in self._quantity.terms]
        designs = samples[0].designs
        samples = [sample.at(designs) for sample in samples]
        usable = np.all([sample.count for sample in samples], axis=0) & np.isfinite(self._values(samples))
        kept = np.flatnonzero(usable & ~np.isnan(domain.locate(designs)[:, 0]))
        most_replicated = np.sort(kept[np.argsort(-samples[0].count[kept], kind="stable")[:MOST_POINTS]])
        return [sample.at([designs[row] for row in most_replicated]) for sample in samples]

    def _variance(self, samples: Sequence[Sample]) -> Floats:
        """The Monte Carlo variance of the quantity at each design, by the delta method."""
        means = np.array([sample.mean for sample in samples])
        errors = np.array([np.sqrt(_shrunk_variance(sample, self.x) / sample.count) for sample in samples])
        effects = error_effects(self._function(samples), means.T, errors.T).T
        if len(scenarios_in(self._quantity.terms)) == len(samples):
            return np.asarray(np.sum(effects**2, axis=0))
        correlations = [self._correlation(design) for design in self.designs]
        return np.asarray(np.einsum("id,dij,jd->d", effects, correlations, effects).clip(0))

    def _correlation(self, design: Design) -> Floats:
        """Between the terms at one design. Those of one scenario come from the same replicates."""
        history, terms, matrix = self._history, self._quantity.terms, np.eye(len(self._quantity.terms))
        for scenario in scenarios_in(terms):
            places = [place for place, term in enumerate(terms) if term.scenario == scenario]
            if len(places) < 2 or (point := history.at(design, scenario)) is None:
                continue
            raw = history.raw(point)
            missing = np.full(len(next(iter(raw.values()), ())), np.nan)
            own = (terms[place] for place in places)
            table = np.column_stack([history.scored(t, raw.get(t.outcome, missing), design) for t in own])
            if len(table := table[~np.isnan(table).any(axis=1)]) > 3:
                with np.errstate(invalid="ignore", divide="ignore"):
                    matrix[np.ix_(places, places)] = np.nan_to_num(np.corrcoef(table.T))
        np.fill_diagonal(matrix, 1.0)
        return matrix


def _stays_a_probability(quantity: Quantity) -> bool:
    """Whether the expression uses nothing but means, and maps those in [0, 1] into [0, 1]."""
    names = [term.name for term in quantity.terms]
    trials = np.random.default_rng(0).uniform(-0.5, 1.5, (len(names), 1000)).clip(0, 1)
    if set(names) != set(quantity.expression.names):
        return False
    values = quantity.expression.evaluate(dict(zip(names, trials, strict=True)))
    return not np.any((values < 0) | (values > 1))


def local_mean(x: Floats, values: Floats, points: Floats, neighbours: int) -> Floats:
    """For each of `points`, the mean of `values` over its nearest rows of `x`."""
    _, nearest = KDTree(x).query(points, list(range(1, min(neighbours, len(x)) + 1)))
    return np.asarray(values[nearest].mean(axis=1))


def _shrunk_variance(sample: Sample, x: Floats) -> Floats:
    """The variance of one replicate. A few replicates say little about it, so neighbours lend theirs."""
    if sample.binary:
        share = adjusted_proportion(sample.mean * sample.count, sample.count, 1)
        return np.asarray(share * (1 - share))
    known = sample.count > 1
    if not known.any():
        return np.zeros(len(x))
    nearby = local_mean(x[known], sample.variance[known], x, _NEIGHBOURS + 1)
    freedom = sample.count - 1
    return np.asarray((freedom * np.nan_to_num(sample.variance) + _BORROWED * nearby) / (freedom + _BORROWED))


# On the arcsine scale a proportion's variance is known, and does not vanish when every replicate agrees.
Scale = Literal["plain", "clipped", "arcsine"]

FAMILIES: tuple[Family, ...] = ("gaussian", "matern52", "matern32", "power")
# Noise hides roughness, and a Gaussian kernel would take what it cannot see to be absent.
_NOISY_FAMILIES: tuple[Family, ...] = ("matern52", "matern32")
_AT_ONCE = 2_000  # designs in one prediction, which bounds its memory


@dataclass(frozen=True)
class Emulator:
    """When `cautious`, its standard errors grow wherever its leave-one-out errors show them to be too small."""

    model: Kriging
    scale: Scale
    cautious: bool

    @classmethod
    def fit(cls, seen: QuantityData, domain: Domain, published: bool) -> "Emulator":
        scale: Scale = "arcsine" if seen.proportion else "clipped" if seen.probability else "plain"
        y, noise = seen.value, seen.spread / seen.count
        if seen.proportion:
            # A quarter of a success and of a failure removes the transform's bias, to first order.
            y = np.arcsin(np.sqrt((y * seen.count + 0.25) / (seen.count + 0.5)))
            noise = 0.25 / seen.count
        if published:
            return cls(fit_published(seen.x, y, noise), scale, cautious=False)
        warps = [domain.log_strength] if domain.log_strength.any() else []
        families = _NOISY_FAMILIES if noise.any() else FAMILIES
        return cls(fit_kriging(seen.x, y, noise, families, warps), scale, cautious=not noise.any())

    def natural(self, fitted: Floats) -> Floats:
        """From the model's scale to the quantity's."""
        if self.scale == "arcsine":
            return np.asarray(np.sin(fitted.clip(0, np.pi / 2)) ** 2)
        return fitted.clip(0, 1) if self.scale == "clipped" else fitted

    def se(self, mean: Floats, sd: Floats) -> Floats:
        """In the quantity's units, from the model's mean and standard error: half the longer arm of ± 2."""
        if self.scale == "arcsine":
            mean = mean.clip(0, np.pi / 2)
            low, middle, high = (self.natural(mean + side * sd) for side in (-2, 0, 2))
            return np.asarray(np.maximum(high - middle, middle - low) / 2)
        return sd

    def slack(self, points: Floats, mean: Floats) -> Floats:
        """How much nearer to 0 or 1 a proportion may be than the model can show. Otherwise 0.

        The added quarter puts m replicates that all agree at 1 / (4 m) from the end, however many designs do.
        """
        if self.scale != "arcsine":
            return np.zeros(len(points))
        quarter = local_mean(self.model.x, self.model.noise, points, 3)
        from_end = 0.5 - np.abs(self.natural(mean) - 0.5)
        return np.asarray(1.5 * quarter * np.exp(-from_end / (4 * quarter)))

    def predict(self, points: Floats, standard_errors: float) -> Prediction:
        """At `points` (m, k), with NaN for a row of NaN."""
        mean, sd, slack = np.full((3, len(points)), np.nan)
        rows = np.flatnonzero(~np.isnan(points[:, 0]))
        for first in range(0, len(rows), _AT_ONCE):
            part = rows[first : first + _AT_ONCE]
            mean[part], sd[part] = self.model.predict(points[part])
            if self.cautious:
                sd[part] *= self.model.surprise(points[part])
            slack[part] = self.slack(points[part], mean[part])
        if self.scale != "plain":
            mean = mean.clip(0, np.pi / 2 if self.scale == "arcsine" else 1)
        low, high = (self.natural(mean + side * standard_errors * sd) for side in (-1, 1))
        if self.scale == "arcsine":
            low = (low - slack * (mean < np.pi / 4)).clip(0)
            high = (high + slack * (mean > np.pi / 4)).clip(0, 1)
        return Prediction(self.natural(mean), self.se(mean, sd) + slack / 2, low, high)

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Emulator":
        model, kernel = state["model"], state["model"]["kernel"]
        x, y, noise = (np.array(model[name], dtype=float) for name in ("x", "y", "noise"))
        theta, warp = (np.array(kernel[name], dtype=float) for name in ("theta", "warp"))
        correlation = Correlation(kernel["family"], theta, warp)
        kriging = Kriging(x, y, noise, correlation, model["variance"], model["nugget"])
        return cls(kriging, state["scale"], state["cautious"])
