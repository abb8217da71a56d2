"""Signs that a table's rows are not the independent replicates, or the counts, that they would be taken for.

Each sign is a sentence that names the column and the flag that mends it. `--anyway` goes on in spite of it.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy  # which loads each of its parts at first use
from numpy.typing import NDArray

from simsize.command_lines import quoted
from simsize.errors import InputError
from simsize.files.tables import DataTable, name_key
from simsize.question.distributions import draw
from simsize.question.expressions import Floats, Name, write

# What columns are usually called, as `name_key` spells them.
_INDEX = re.compile(
    r"(i_?)?(rep|replicate|replication|run|sim|simulation|iter|iteration|trial|dataset|seed)"
    r"(_?(id|no|nr|num|number|index))?|i|id|index"
)
_COUNT = re.compile(r"(n|num|number_of)?_?(sims|simulations|reps|replications|trials|runs)|n_?(sim|rep|iter)")
_TERM = re.compile(
    r"term|coef(ficient)?|param(eter)?|method|model|estimator|estimand|inquiry|test|analysis|contrast"
    r"|comparison|statistic|variable|name|outcome|endpoint|measure|hypothesis"
)
_BATCH = re.compile(r"(batch|job|task|chunk|block|host|node|core|worker|file|source|date|day|time)(_?\w+)?")
_PROBABILITY = re.compile(r"p|p_?val(ue)?|(\w+_)?p_?value|pr\(.*\)|(post(erior)?_)?prob(ability)?")
_VERDICT = re.compile(r"reject(ed|ion)?|sig(nificant)?")

_CHANCE = 1e-6  # below which results are said to differ between a column's values
_FEWEST_EVENTS = 10  # of either kind at a design, below which that test's chi-squared law fails
_FEWEST_VERDICTS = 20  # p-values that must all be 0 or 1 before they are taken for verdicts
_DRAWS = 20_000

Codes = NDArray[np.intp]


@dataclass(frozen=True)
class ReadRows:
    """A table as it would be imported.

    `groups` has the rows at each design and scenario, and `unused` the headers that the study does not know.
    `results` has each used column, by its header. In a table of counts those are proportions, and `sizes` has each
    row's replicates.
    """

    table: DataTable
    groups: Sequence[Sequence[int]]
    unused: Sequence[str]
    results: Mapping[str, Floats]
    sizes: Floats | None = None

    def numbers(self, header: str) -> Floats | None:
        try:
            return self.table.numbers(header)
        except InputError:
            return None

    def codes(self, header: str) -> Codes:
        """For each row, the number of its value among the column's distinct ones."""
        numbers: dict[str, int] = {}
        return np.array([numbers.setdefault(text, len(numbers)) for text in self.table.texts(header)])


def mixed_rows(rows: ReadRows, index: str | None) -> Iterator[str]:
    """A column such as `term` or `method`, which gives each trial several rows. `index` numbers the trials."""
    if all(len(group) == 1 for group in rows.groups):
        return
    indices = [index] if index else [name for name in rows.table.names if _INDEX.fullmatch(name_key(name))]
    numberings = [rows.codes(header) for header in indices]
    columns = {header: rows.codes(header) for header in dict.fromkeys([*rows.unused, *indices])}
    for header, codes in sorted(columns.items(), key=lambda column: (column[0] in indices, column[1].max())):
        if _divides_trials(rows, header, codes, numberings):
            if header in indices:
                yield (
                    f"rows with the same {header} have related results, so they are no separate replicates. Keep "
                    "one row of each, or pick it with --where."
                )
            else:
                yield _pick_one(rows, header)


def _divides_trials(rows: ReadRows, header: str, codes: Codes, numberings: Sequence[Codes]) -> bool:
    """A result may go with the other results too, but its values do not fall into a pattern, as a plan's do."""
    tallies = [np.unique(codes[group], return_counts=True)[1] for group in rows.groups]
    tallies = [tally for tally in tallies if len(tally) > 1]
    if not tallies:
        return False
    key = name_key(header)
    if _INDEX.fullmatch(key) or any(np.array_equal(codes, numbering) for numbering in numberings):
        return rows.sizes is None and _results_differ(rows, codes)
    is_text = rows.numbers(header) is None
    named = is_text and bool(_TERM.fullmatch(key))
    crossed = any(_tells_apart(rows, codes, numbering) for numbering in numberings)
    share = 0.9 if is_text else 1.0  # a fit that failed may lack some of its rows
    balanced = all(tally.min() >= max(3, share * tally.max()) for tally in tallies)
    if not (named or crossed or balanced or rows.sizes is not None or _is_in_blocks(rows, codes)):
        return False
    exact = rows.sizes is not None or all(tally.min() == tally.max() for tally in tallies)
    if not _BATCH.fullmatch(key) and (named or crossed or (is_text and exact)):
        return True
    return _results_differ(rows, codes)


def _is_in_blocks(rows: ReadRows, codes: Codes) -> bool:
    """Whether a column's values come in long runs or take turns, as a plan's do and no result's can."""
    is_planned = False
    for group in rows.groups:
        values, tally = np.unique(codes[group], return_counts=True)
        if len(values) > 1 and tally.min() >= _FEWEST_EVENTS:
            changes = np.count_nonzero(np.diff(codes[group]))
            by_chance = len(group) * (1 - np.square(tally / len(group)).sum())
            takes_turns = np.mean(codes[group][len(values) :] == codes[group][: -len(values)]) > 0.9
            if changes > by_chance / 4 and not (takes_turns and changes > 0.9 * len(group)):
                return False
            is_planned = True
    return is_planned


def _tells_apart(rows: ReadRows, codes: Codes, numbering: Codes) -> bool:
    """Whether trials' numbers recur at a design, once with each of a column's few values."""
    recur = False
    for group in rows.groups:
        most_rows = np.bincount(numbering[group]).max()
        pairs = numbering[group] * (codes.max() + 1) + codes[group]
        if most_rows > 1 and (len(set(pairs)) < len(group) or len(set(codes[group])) > most_rows):
            return False
        recur = recur or most_rows > 1
    return recur


def _results_differ(rows: ReadRows, codes: Codes) -> bool:
    """Kruskal and Wallis's test of each result, or Pearson's of counts, summed over the designs."""
    for result in rows.results.values():
        statistic, freedom = 0.0, 0
        for group in map(np.array, rows.groups):
            known = group[np.isfinite(result[group])]
            values = scipy.stats.rankdata(result[known]) if rows.sizes is None else result[known]
            sizes = np.ones(len(known)) if rows.sizes is None else rows.sizes[known]
            tally = np.unique(values, return_counts=True)[1]
            if len(tally) < 2 or (rows.sizes is None and len(tally) == 2 and tally.min() < _FEWEST_EVENTS):
                continue
            mean = np.average(values, weights=sizes)
            variance = values.var(ddof=1) if rows.sizes is None else mean * (1 - mean)
            levels = np.unique(codes[known], return_inverse=True)[1]
            between = np.bincount(levels, sizes * (values - mean)) ** 2 / np.bincount(levels, sizes)
            statistic += between.sum() / variance
            freedom += levels.max()
        if freedom and scipy.special.chdtrc(freedom, statistic) < _CHANCE:
            return True
    return False


def _pick_one(rows: ReadRows, header: str) -> str:
    texts, numbers = rows.table.texts(header), rows.numbers(header)
    values = list(dict.fromkeys(texts))
    listed = ", ".join(values[:5]) + (" and more" if len(values) > 5 else "")
    example = next((value for value in values if value and "intercept" not in value.lower()), values[0])
    written = f"'{example}'" if numbers is None else f"{numbers[texts.index(example)]:.15g}"
    condition = f"{write(Name(header))} == {written}"
    return (
        f"at one design it has rows for several values of '{header}' ({listed}), which would be pooled as if they "
        f"were replicates of one trial. Pick the rows that the study is about, as in --where {quoted(condition)}."
    )


def summary_rows(rows: ReadRows, outcomes: Sequence[str]) -> Iterator[str]:
    """A row for each design, with the rate or the mean of many replicates. `outcomes` could be counted."""
    most_rows = max(map(len, rows.groups))
    numbers = {header: x for header in rows.unused if (x := rows.numbers(header)) is not None}
    large = [header for header, x in numbers.items() if np.all((x % 1 == 0) & (x >= 5 * most_rows))]
    counts = [header for header in large if _COUNT.fullmatch(name_key(header))]
    verdicts = rows.results and all(np.isin(x[~np.isnan(x)], (0, 1)).all() for x in rows.results.values())
    if not counts and (most_rows > 2 or len(rows.groups) < 3 or verdicts):
        return
    counts = counts or [header for header in large if len(set(numbers[header])) == 1]
    flags = [f"replicates={counts[0] if len(counts) == 1 else 'HEADER'}"]
    if not any(name_key(header) in map(name_key, ["successes", *outcomes]) for header in rows.table.names):
        rates = [h for h, x in {**numbers, **rows.results}.items() if not np.any((x < 0) | (x > 1))]
        is_plain = len(rates) == len(outcomes) == 1
        flags += [f"{outcome}_rate={rates[0] if is_plain else 'HEADER'}" for outcome in outcomes]
    sign = "it has a row or two for each design"
    if counts:
        sign = f"'{counts[0]}' looks like a number of replicates"
    results = ", ".join(map(repr, rows.results))
    held = f", and {results} would be taken for one trial's" if results else ""
    yield (
        f"{sign}, so a row seems to sum up many trials{held}. If it does, say which columns hold their number and "
        f"the share of successes: {' '.join(f'--column {quoted(flag)}' for flag in flags)}. Its columns are "
        f"{', '.join(rows.table.names[:20])}."
    )


def impossible_values(table: DataTable, name: str, header: str, numbers: Floats) -> Iterator[str]:
    """Values that an outcome of this name cannot take in one replicate."""
    known = np.flatnonzero(~np.isnan(numbers))
    others = known[~np.isin(numbers[known], (0, 1))]
    remedy = f"If another column holds {name}, say so with --column {quoted(f'{name}=HEADER')}."
    if _PROBABILITY.fullmatch(name_key(name)):
        for row in others[(numbers[others] < 0) | (numbers[others] > 1)][:1]:
            place = f"on line {table.lines[row]}, '{header}' is {numbers[row]:g}"
            yield f"{place}, but a probability lies from 0 to 1. {remedy}"
        if len(known) >= _FEWEST_VERDICTS and not len(others):
            yield f"'{header}' is always 0 or 1, so it seems to hold verdicts, and no probabilities. {remedy}"
    elif _VERDICT.fullmatch(name_key(name)):
        for row in others[:1]:
            yield f"on line {table.lines[row]}, '{header}' is {numbers[row]:g}, and not yes or no. {remedy}"


def is_far_from(distribution: Mapping[str, Any], values: Floats) -> bool:
    """By Kolmogorov's distance, with room for values that were rounded."""
    values, usual = values[np.isfinite(values)], draw(distribution, np.random.default_rng(0), _DRAWS)
    distance = scipy.stats.ks_2samp(values, usual, method="asymp").statistic if len(values) else 0
    return len(values) > 0 and distance > 0.1 + 2 / len(values) ** 0.5
