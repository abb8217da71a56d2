"""The sample size paragraph: a sentence on the design, several on the method, and then the findings."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from simsize.command_lines import without_advice
from simsize.question import kinds
from simsize.question.definition import Question, Scenario
from simsize.question.statistics import statistic_of
from simsize.question.values import is_varying
from simsize.records import Answer, Candidate, Caution, Estimate
from simsize.views.answer import POINT_ESTIMATE, choice_story
from simsize.views.assessed import ABOUT_THE_SEARCH, tested_in, tested_lines, withdraws_promise
from simsize.views.phrases import (
    Numbers,
    aims,
    assumptions_text,
    at_its_worst,
    has_plain_threshold,
    label,
    listing,
    number,
    one_line,
    percent,
    settings_text,
    used_scenarios,
)
from simsize.views.report import Check, ReportData, Solution
from simsize.views.text import counted, share_text

_FAILURES = {
    "count-against": "were counted against the design",
    "drop": "were left out",
    "stop": "were not accepted",
}
_VERDICTS = {
    "confirmed": "which confirms the requirement",
    "refuted": "which shows that the requirement is NOT met",
    "inconclusive": "which neither confirms nor refutes the requirement",
}


def has_one_sided_limits(question: Question) -> bool:
    """Whether each limit holds at the confidence on its own, so that the two are no 95% interval."""
    return kinds.METHODS[question.method].one_sided


def interval_kind(question: Question) -> str:
    level = percent(question.confidence)
    return f"one-sided {level} credible limits" if has_one_sided_limits(question) else f"{level} interval"


def promise(solution: Solution) -> str:
    """What the confidence means for an answer with designs."""
    question, count = solution.question, len(solution.answer.designs)
    level = percent(question.confidence)
    if not question.simulated_constraints:
        return "The best design is chosen on estimates, so one that is nearly as good may truly be better."
    if withdraws_promise(caution.code for caution in solution.answer.cautions):
        return f"The {level} confidence cannot be claimed for this answer: see the cautions."
    if solution.answer.guarantee == "none":
        return POINT_ESTIMATE
    if solution.answer.guarantee == "pointwise":
        return (
            f"Each requirement was judged by its own {level} interval, one design at a time. A search favours "
            "lucky designs, so the chance that one falls short is greater than that suggests."
        )
    if count == 1:
        return f"If the assumptions hold, there is at least a {level} chance that it meets every requirement."
    return f"If the assumptions hold, there is at least a {level} chance that all of them meet every requirement."


def design_sentence(candidate: Candidate) -> str:
    costs = "; ".join(
        f"{label(name)}: {number(value)}"
        for name, value in candidate.objectives.items()
        if name not in candidate.intervals
    )
    return f"The design has {settings_text(candidate.design)}{f' ({costs})' if costs else ''}."


def method_sentences(
    data: ReportData, solution: Solution, opening: str = "It was chosen by simulation, to"
) -> str:
    question, numbers = solution.question, Numbers(data.probabilities)
    limits = listing(map(numbers.requirement, question.constraints))
    sentences = [
        f"{opening} {aims(question)}{f', subject to {limits}' if limits else ''}.",
        *_scenarios(question),
        _definitions(data, question),
        _methods(data),
        *_evidence(data, solution),
        "" if data.final else "The search had not ended, so these figures are provisional.",
    ]
    return " ".join(filter(None, sentences))


def values_tested(data: ReportData, scenario: Scenario) -> Mapping[str, Any]:
    """A scenario's values. In place of a range come the values at which the chosen design was tested."""
    if data.chosen is None:
        return scenario.values
    users = [
        c for c in data.question.simulated_constraints if any(t.scenario == scenario.name for t in c.terms)
    ]
    tested = [setting for c in users for setting in data.chosen["constraints"][c.name].get("tested", ())]
    values = dict(scenario.values)
    for name in (parameter.name for parameter in scenario.varying):
        keys = (f"{scenario.name}.{name}", name)
        if choices := list(dict.fromkeys(at[key] for at in tested for key in keys if key in at)):
            values[name] = {"choices": choices}
    return values


def failure_share(answer: Answer, candidate: Candidate) -> float:
    """The share of a reported design's replicates that failed."""
    shares = answer.details.get("failure_shares")
    return float(shares[answer.designs.index(candidate)]) if shares else 0.0


def _scenarios(question: Question) -> Iterator[str]:
    used = used_scenarios(question)
    yield from (
        f"The {label(s.name)} scenario assumed {assumptions_text(s.values)}." for s in used if s.values
    )
    if any(scenario.varying for scenario in used):
        yield "Where an assumption has several values, the worst case over them was used."
    if any(is_varying(value) and "min" in value for s in used for value in s.values.values()):
        yield "Between the values that were simulated, the results were taken to change smoothly."


def _methods(data: ReportData) -> str:
    """Say which methods chose the designs, and which judged them. A revision can part the two."""
    origin = data.provenance
    ways = [kinds.METHODS[method].chose or f"by the {method} method" for method in origin.methods]
    if origin.enqueued:
        ways.append("by the analyst")
    judged = kinds.METHODS[data.question.method].judged
    if not ways:
        return f"Designs were judged {judged}."
    return f"The designs to simulate were chosen {listing(dict.fromkeys(ways))}. They were judged {judged}."


def _evidence(data: ReportData, solution: Solution) -> Iterator[str]:
    evidence = counted(solution.replicates, "simulated trial") + " (replicates)"
    evidence += f" and {solution.imported:,} imported ones" if solution.imported else ""
    failures = f"{solution.failed:,} failed and {_FAILURES[solution.question.on_failure]}"
    yield (
        f"The search rests on {evidence}, of which {failures if solution.failed else 'none failed'} "
        f"(simsize {data.origin.versions.get('simsize', '')}, seed {data.origin.seed})."
    )
    if unused := data.provenance.unused:
        yield f"Another {unused:,} were simulated for an earlier version of the study, and are not used."
    if discarded := data.provenance.discarded:
        yield f"In the course of the study, {counted(discarded, 'replicate')} had been discarded."


def _definitions(data: ReportData, question: Question) -> str:
    parts, outcomes = [], set()
    for measure in {measure.name: measure for measure in question.measures}.values():
        term = measure.terms[0]
        defined = question.outcomes.get(term.outcome)
        what = one_line(defined.text) if defined else term.outcome
        if any(statistic_of(question, term) for term in measure.terms):
            meaning = _summary_in_words(measure.expression.shown)
        elif not measure.is_one_mean:
            meaning = (
                f"{measure.expression.shown}, where scenario.outcome is that outcome's mean in that scenario"
            )
            outcomes |= {term.outcome for term in measure.terms}
        elif measure.name in data.probabilities:
            meaning = f"the probability of “{what}” in the {label(term.scenario)} scenario"
        else:
            meaning = f"the mean of “{what}” in the {label(term.scenario)} scenario"
        parts.append(f"{label(measure.name)} is {meaning}")
    parts += [
        f"{name} is “{one_line(d.text)}”" for name, d in question.written_outcomes.items() if name in outcomes
    ]
    parts += [
        f"{label(c.name)} is {c.expression.shown}"
        for c in question.constraints
        if not c.simulated and has_plain_threshold(c)
    ]
    return f"Here {'; '.join(parts)}."


def _summary_in_words(text: str) -> str:
    """One summary of one outcome is put in words. Anything longer stays as it was written."""
    found = re.fullmatch(r"(sd|median|quantile|mean_if)\((\w+)\.(\w+)(?:, (?:\2\.(\w+)|(0\.\d+)))?\)", text)
    if not found:
        return f"{text}, over the replicates"
    function, scenario, outcome, condition, level = found.groups()
    what = {"sd": "standard deviation", "quantile": f"{level} quantile", "mean_if": "mean"}.get(
        function, function
    )
    given = f", over the replicates in which “{condition}” holds" if condition else ""
    return f"the {what} of “{outcome}” in the {label(scenario)} scenario{given}"


def finding_sentences(data: ReportData, solution: Solution, candidate: Candidate) -> str:
    question, numbers = solution.question, Numbers(data.probabilities)
    estimates = []
    for name, found in {**candidate.intervals, **candidate.constraints}.items():
        estimate, limits = numbers.parts(name, found)
        estimates.append(
            f"{label(name)}{at_its_worst(found)} is {estimate} ({interval_kind(question)} {limits})"
        )
    sentences = [f"At this design, the estimated {listing(estimates)}."]
    if share := failure_share(solution.answer, candidate):
        sentences.append(f"Of its replicates, {share_text(share)} failed.")
    cautions = solution.answer.cautions
    if withdraws_promise(caution.code for caution in cautions):
        sentences.append(f"The {percent(question.confidence)} confidence cannot be claimed for it.")
    elif solution.answer.guarantee == "set" and question.simulated_constraints:
        sentences.append(
            f"Under these assumptions, the posterior probability that it meets every requirement is at least "
            f"{percent(question.confidence)}."
        )
    else:
        sentences.append(promise(solution))
    fresh = data.verification(candidate.design)
    if fresh:
        sentences.append(_verification(data, question, fresh))
    elif any(found.design == candidate.design for found in data.attempts):
        sentences.append(_sequential_test(data, question, candidate))
    else:
        sentences.append("It has not been verified separately.")
    return " ".join([*sentences, *map(_caution_sentences, cautions)])


def _caution_sentences(caution: Caution) -> str:
    """Commands have no place in a protocol."""
    return f"Caution: {without_advice(caution.text) or caution.text}"


def chosen_estimates(chosen: Mapping[str, Any]) -> dict[str, Estimate]:
    entries = {**chosen["intervals"], **chosen["constraints"]}
    return {name: Estimate.from_json(entry) for name, entry in entries.items()}


def chosen_promise(data: ReportData, chosen: Mapping[str, Any]) -> str:
    """What the test of the chosen design shows."""
    tested = f"A sequential test on {counted(chosen['replicates'], 'fresh replicate')} confirmed it"
    if withdraws_promise(c.code for c in data.answer.cautions if c.code not in ABOUT_THE_SEARCH):
        return f"{tested}, but the cautions put that test in doubt."
    return (
        f"{tested}. If the assumptions hold, the chance that the procedure confirms a design which misses a "
        f"requirement is {'' if chosen['exact'] else 'approximately '}at most {percent(1 - chosen['confidence'])}."
    )


def chosen_paragraph(data: ReportData, chosen: Mapping[str, Any]) -> str:
    """The whole sample size paragraph for the chosen design."""
    numbers = Numbers(data.probabilities)
    estimates = []
    for name, found in chosen_estimates(chosen).items():
        estimate, limits = numbers.parts(name, found)
        kind = (
            "anytime-valid limits"
            if name in chosen["constraints"]
            else f"{percent(chosen['confidence'])} interval"
        )
        estimates.append(f"{label(name)}{at_its_worst(found)} was {estimate} ({kind} {limits})")
    costs = {name: value for name, value in chosen["objectives"].items() if name not in chosen["intervals"]}
    opening = "It was chosen after a search by simulation, which sought to"  # it may be any design
    if chosen["earlier_aim"]:
        opening = "The study's present aim is to"
    share = chosen.get("failure_share")
    sentences = [
        design_sentence(Candidate(chosen["design"], costs)),
        *choice_story(
            {**chosen, "earlier_attempts": [{**one, "note": ""} for one in chosen["earlier_attempts"]]}
        ),
        method_sentences(data, data.solution, opening),
        chosen_promise(data, chosen),
        f"In that test, {listing(estimates)}{f', and {share_text(share)} of the replicates failed' if share else ''}.",
        *tested_lines(tested_in(chosen["constraints"])),
        *(_caution_sentences(c) for c in data.answer.cautions if c.code not in ABOUT_THE_SEARCH),
    ]
    return " ".join(sentences)


def _sequential_test(data: ReportData, question: Question, candidate: Candidate) -> str:
    """For a design that `choose` tried. A refutation is among the cautions."""
    said = {c.name: data.verdicts(candidate.design, c) for c in question.simulated_constraints}
    if unproved := [label(name) for name, verdicts in said.items() if "confirmed" not in verdicts]:
        return f"A sequential test on fresh replicates did not confirm its {listing(unproved)}."
    return "A sequential test on fresh replicates confirmed it."


def _verification(data: ReportData, question: Question, fresh: Check) -> str:
    numbers = Numbers(data.probabilities)
    bounds, parts = {constraint.name: constraint for constraint in question.simulated_constraints}, []
    for name, found in fresh.estimates.items():
        estimate, limits = numbers.parts(name, found)
        interval = f"{percent(fresh.confidence)} confidence interval {limits}"
        part = f"{label(name)}{at_its_worst(found)} was {estimate} ({interval})"
        parts.append(
            f"{part}, {_VERDICTS[fresh.verdict(bounds[name], data.answer)]}" if name in bounds else part
        )
    each = " in each scenario" if len({term.scenario for term in question.terms}) > 1 else ""
    each = " at each value tested" if fresh.tested else each
    failed = f" ({fresh.failed:,} failed)" if fresh.failed else ""
    check = f"In a separate check on {counted(fresh.replicates, 'fresh replicate')}{each}{failed}"
    tested = tested_lines({label(name): values for name, values in fresh.tested.items()})
    return " ".join([f"{check}, {'; '.join(parts)}.", *tested])
