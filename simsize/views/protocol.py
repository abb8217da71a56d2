"""What a reader who does not know simsize is told: the design, its assumptions, how it was found and checked.

The report's first screen, its paragraph for the protocol and the Word file are all made of these sentences.
"""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from simsize.command_lines import without_advice
from simsize.question import kinds
from simsize.question.definition import Measure, Question
from simsize.question.grid import used_scenarios
from simsize.question.statistics import statistic_of
from simsize.question.values import is_varying
from simsize.records import Estimate
from simsize.views.answer import choice_story
from simsize.views.assessed import doubts_the_choice, promise, tested_in, tested_lines, withdraws_promise
from simsize.views.phrases import listing, one_line, percent
from simsize.views.report import Check, ReportData, ShownDesign, Solution
from simsize.views.text import counted, share_text

SIMULATED = "The sample size was determined by simulation."
PROVISIONAL = "The simulations had not ended, so these figures are provisional."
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
_SUMMARY = re.compile(r"(sd|median|quantile|mean_if)\((\w+)\.(\w+)(?:, (?:\2\.(\w+)|(0\.\d+)))?\)")
_BELOW_A_LEVEL = re.compile(r"p(?:[._]?val(?:ue)?)? *<=? *(0?\.\d+|\d(?:\.\d+)?e-\d+|\w+)", re.IGNORECASE)


def joined(*sentences: str) -> str:
    return " ".join(filter(None, sentences))


def interval_kind(question: Question) -> str:
    level = percent(question.confidence)
    return (
        f"one-sided {level} credible limits"
        if kinds.METHODS[question.method].one_sided
        else f"{level} interval"
    )


def limits_kind(data: ReportData, shown: ShownDesign) -> str:
    """What the limits of a design's requirements are."""
    if shown.chosen:
        return f"one-sided {percent(shown.chosen['confidence'])} confidence limits"
    return interval_kind(data.question)


# The design, and what was asked of it


def design_sentence(data: ReportData, shown: ShownDesign) -> str:
    words = data.wording
    costs = [words.amount(name, words.value(name, value)) for name, value in shown.costs.items()]
    return f"The design has {words.design(shown.design)}{f', which gives {listing(costs)}' if costs else ''}."


def aim_sentence(data: ReportData, question: Question) -> str:
    opening = "The present aim is" if data.chosen and data.chosen["earlier_aim"] else "The aim was"
    return f"{opening} to {data.wording.aim(question)}."


def estimate_text(data: ReportData, name: str, estimate: Estimate, kind: str = "") -> str:
    """As in `power is 91.2% (Monte Carlo standard error 0.4%)`, with the limits if their `kind` is given."""
    words = data.wording
    value, limits = words.parts(name, estimate)
    error = words.error(name, estimate)
    remarks = "; ".join(
        filter(None, [error and f"Monte Carlo standard error {error}", kind and f"{kind} {limits}"])
    )
    return f"{words.noun(name)}{words.at_its_worst(estimate)} is {value}{f' ({remarks})' if remarks else ''}"


def estimate_sentences(data: ReportData, question: Question, shown: ShownDesign) -> Iterator[str]:
    bounds = {constraint.name: constraint for constraint in question.simulated_constraints}
    for name, estimate in shown.estimates.items():
        if name in bounds:
            text = estimate_text(data, name, estimate, limits_kind(data, shown))
            yield f"The estimated {text}, against a requirement of {data.wording.bound(bounds[name])}."
        else:
            yield f"The estimated {estimate_text(data, name, estimate)}."
    yield from shown.remarks
    if shown.failure_share:
        yield f"Of this design's simulated trials, {share_text(shown.failure_share)} failed."


# What is assumed


def assumed_values(data: ReportData, tested: bool = True) -> dict[str, Mapping[str, Any]]:
    """Each scenario's values. With `tested`, a range gives way to the values that the chosen design was tested at."""
    assumed: dict[str, Mapping[str, Any]] = {}
    for scenario in used_scenarios(data.question.describing):
        values = dict(scenario.assumptions)
        settings: list[Mapping[str, Any]] = []
        for constraint in data.question.simulated_constraints:
            if tested and data.chosen and any(term.scenario == scenario.name for term in constraint.terms):
                settings += data.chosen["constraints"][constraint.name].get("tested", ())
        for parameter in scenario.varying:
            keys = (f"{scenario.name}.{parameter.name}", parameter.name)
            if choices := list(dict.fromkeys(at[key] for at in settings for key in keys if key in at)):
                values[parameter.name] = {"choices": choices}
        assumed[scenario.name] = values
    return assumed


def assumption_sentences(data: ReportData, tested: bool) -> Iterator[str]:
    """What all scenarios share is said once."""
    words, assumed = data.wording, assumed_values(data, tested)
    first = next(iter(assumed.values()), {})
    shared = {
        name: value for name, value in first.items() if all(v.get(name) == value for v in assumed.values())
    }
    if shared:
        yield f"{'Every scenario' if len(assumed) > 1 else 'The calculation'} assumes {words.design(shared)}."
    for scenario, values in assumed.items():
        if own := {name: value for name, value in values.items() if name not in shared}:
            yield f"The {words.label(scenario)} scenario assumes {words.design(own)}."


def worst_case_sentences(question: Question) -> Iterator[str]:
    scenarios = used_scenarios(question)
    if question.kind == "search" and any(scenario.varying for scenario in scenarios):
        yield "Where an assumption has several values, the worst case over them was used."
        if any(is_varying(value) and "min" in value for s in scenarios for value in s.values.values()):
            yield "The search took the results to change smoothly between the values that were simulated."


def significance_level(data: ReportData) -> float | None:
    """The level, if the study says that `reject` is a p-value below one. A test inside the simulator is unknown."""
    definition = data.question.outcomes.get("reject")
    if not definition or "reject" not in data.question.describing.inputs_of_outcomes():
        return None
    if not (test := _BELOW_A_LEVEL.fullmatch(one_line(definition.text))):
        return None
    if not test[1].isidentifier():
        return float(test[1])
    first, *others = (values.get(test[1]) for values in assumed_values(data).values())
    return first if isinstance(first, float) and all(other == first for other in others) else None


def level_sentence(data: ReportData) -> str:
    level = significance_level(data)
    if level is None:
        return ""
    return f"A result is significant if the test's p-value is below the significance level of {level:g}."


def definition_sentences(data: ReportData) -> Iterator[str]:
    """What each quantity stands for, and the outcomes behind it."""
    question, words = data.question, data.wording
    parameters = {parameter.name for parameter in question.parameters}
    measures = (*question.measures, *question.described, *question.objectives)
    for name, measure in {measure.name: measure for measure in measures}.items():
        if name not in parameters:
            yield f"The {words.noun(name)} is {_meaning(data, measure)}."
    used = question.describing.inputs_of_outcomes()
    for name, definition in question.written_outcomes.items():
        if name in used and not (name == "reject" and level_sentence(data)):
            yield f"In each simulated trial, “{words.label(name)}” means “{words.formula(definition.text)}”."


def _meaning(data: ReportData, measure: Measure) -> str:
    words, text = data.wording, one_line(measure.expression.shown)
    has_several = len(assumed_values(data)) > 1

    def under(scenario: str) -> str:
        return f" under the {words.label(scenario)} scenario" if has_several else ""

    if summary := _SUMMARY.fullmatch(text):
        function, scenario, outcome, condition, level = summary.groups()
        what = {"sd": "standard deviation", "quantile": f"{level} quantile", "mean_if": "mean"}
        given = f", over the simulated trials in which “{words.label(condition)}” holds" if condition else ""
        return f"the {what.get(function, function)} of “{words.label(outcome)}”{under(scenario)}{given}"
    if measure.is_one_mean and measure.name in data.probabilities:
        (term,) = measure.terms
        event = f"in which “{words.label(term.outcome)}” holds"
        if term.outcome == "reject":
            event = "with a significant result" if level_sentence(data) else "that reject the null hypothesis"
        return f"the proportion of simulated trials{under(term.scenario)} {event}"
    # Inside a summary such as sd(), an outcome stands for its values and not for their mean.
    mean = (
        "" if any(statistic_of(data.question.describing, term) for term in measure.terms) else "the mean of "
    )

    def in_words(name: re.Match[str]) -> str:
        if name[1] not in words.scenarios:  # a parameter such as n.arm, or a label
            return name[0]
        return f"{mean}“{words.label(name[2])}”{under(name[1])}"

    return re.sub(r"\b([^\W\d]\w*)\.([\w.]+)", in_words, words.formula(text))


# How it was found and checked


def search_sentences(data: ReportData, solution: Solution) -> Iterator[str]:
    """Which methods chose the designs and which judged them, since a revision can part the two, and the evidence."""
    origin, question = data.provenance, solution.question
    if question.kind == "search":
        ways = [kinds.METHODS[method].chose or f"by the {method} method" for method in origin.methods]
        if origin.enqueued:
            ways.append("by the analyst")
        if ways:
            yield f"The designs to simulate were chosen {listing(dict.fromkeys(ways))}."
        yield f"{'They' if ways else 'Designs'} were judged {kinds.METHODS[question.method].judged}."
    evidence = counted(solution.replicates, "simulated trial")
    evidence += f" and {solution.imported:,} imported ones" if solution.imported else ""
    failures = f"{solution.failed:,} failed and {_FAILURES[question.on_failure]}"
    yield f"This rests on {evidence}, of which {failures if solution.failed else 'none failed'}."
    if origin.unused:
        yield f"Another {origin.unused:,} were simulated for an earlier version of the study, and are not used."
    if origin.discarded:
        yield f"In the course of the study, {counted(origin.discarded, 'simulated trial')} had been discarded."


def software_sentence(data: ReportData) -> str:
    version = data.origin.versions.get("simsize", "")
    return f"The simulations were run with the software simsize {version}, from the random seed {data.origin.seed}."


def search_promise(solution: Solution) -> str:
    """What the confidence means for an answer with designs."""
    question, answer = solution.question, solution.answer
    if not question.simulated_constraints:
        return "The best design is chosen on estimates, so one that is nearly as good may truly be better."
    codes = [caution.code for caution in answer.cautions]
    text = promise(answer.guarantee, question.confidence, codes, len(answer.designs), "requirement")
    if answer.guarantee != "set" or withdraws_promise(codes):
        return text
    return f"{text} That is a posterior probability, and it takes the assumptions to be true."


def choice_sentences(data: ReportData, chosen: Mapping[str, Any], with_notes: bool = False) -> list[str]:
    """What the test of the chosen design shows, and what came before it."""
    tested = f"A test on {counted(chosen['replicates'], 'new simulated trial')} confirmed the design"
    claim = (
        f"{tested}. If the assumptions hold, the chance that this procedure confirms a design which misses a "
        f"requirement is {'' if chosen['exact'] else 'approximately '}at most {percent(1 - chosen['confidence'])}, "
        "allowing for every look at the results and every design that was tested."
    )
    if doubts_the_choice(caution.code for caution in data.answer.cautions):
        claim = f"{tested}, but the cautions put that test in doubt."
    story = dict(chosen)
    if not with_notes:
        story["earlier_attempts"] = [{**attempt, "note": ""} for attempt in chosen["earlier_attempts"]]
    if chosen["earlier_aim"]:
        asked = next(check.asked for check in data.attempts if check.revision == chosen["revision"])
        story["earlier_aim"] = data.wording.aim(asked)
    say = data.wording.design
    return [claim, *_tested_lines(data, tested_in(chosen["constraints"])), *choice_story(story, say)]


def _tested_lines(data: ReportData, tested: Mapping[str, Any]) -> list[str]:
    words = data.wording
    return tested_lines({f"The {words.noun(name)}": values for name, values in tested.items()}, words.design)


def check_sentences(data: ReportData, solution: Solution, shown: ShownDesign) -> Iterator[str]:
    """How sure it is that a design meets the requirements, and what new simulated trials have said of it."""
    question, verification = solution.question, data.verification(shown.design)
    if shown.chosen:
        yield "The size was then checked apart from the search."
        yield from choice_sentences(data, shown.chosen)
    else:
        yield search_promise(solution)
    if verification:
        yield from _verification(data, question, verification)
    elif not any(attempt.design == shown.design for attempt in data.attempts):
        yield "It has not been verified separately."
    elif not shown.chosen:  # a refutation is among the cautions
        unproved = [
            c for c in question.simulated_constraints if "confirmed" not in data.verdicts(shown.design, c)
        ]
        names = listing(data.wording.noun(constraint.name) for constraint in unproved)
        outcome = f"did not confirm its {names}" if names else "confirmed it"
        yield f"A test on new simulated trials {outcome}."


def _verification(data: ReportData, question: Question, check: Check) -> list[str]:
    bounds, parts = {constraint.name: constraint for constraint in question.simulated_constraints}, []
    for name, estimate in check.estimates.items():
        part = (
            f"the {estimate_text(data, name, estimate, f'{percent(check.confidence)} confidence interval')}"
        )
        parts.append(
            f"{part}, {_VERDICTS[check.verdict(bounds[name], data.answer)]}" if name in bounds else part
        )
    each = " in each scenario" if len(used_scenarios(question)) > 1 else ""
    each = " at each value tested" if check.tested else each
    failed = f" ({check.failed:,} failed)" if check.failed else ""
    opening = f"In a separate check on {counted(check.replicates, 'new simulated trial')}{each}{failed}"
    return [f"{opening}, {'; '.join(parts)}.", *_tested_lines(data, check.tested)]


# The paragraph for a protocol: `design_sentence`, then these two. All the designs of an answer share the first.


def method_text(data: ReportData, solution: Solution, tested: bool = False) -> str:
    return joined(
        SIMULATED,
        aim_sentence(data, solution.question),
        *assumption_sentences(data, tested),
        *worst_case_sentences(solution.question),
        level_sentence(data),
        *definition_sentences(data),
        *search_sentences(data, solution),
        software_sentence(data),
        "" if data.result.final else PROVISIONAL,
    )


def findings_text(data: ReportData, solution: Solution, shown: ShownDesign) -> str:
    return joined(
        *estimate_sentences(data, solution.question, shown),
        *check_sentences(data, solution, shown),
        *(f"Caution: {for_a_protocol(caution.text)}" for caution in solution.answer.cautions),
    )


def for_a_protocol(text: str) -> str:
    """Commands have no place there."""
    return without_advice(text) or text
