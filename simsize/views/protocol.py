"""What a reader who does not know simsize is told: the design, its assumptions, how it was found and checked.

The report's first screen, its paragraph for the protocol and the Word file are all made of the same sentences.
"""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from simsize.command_lines import sentences_of, without_advice
from simsize.question import kinds
from simsize.question.definition import Design, Measure, Question
from simsize.question.grid import used_scenarios
from simsize.question.statistics import statistic_of
from simsize.question.values import is_varying
from simsize.records import Estimate
from simsize.views import assessed, tables
from simsize.views.answer import choice_story, signature, unfinished_text
from simsize.views.assessed import doubts_the_choice, promise, tested_lines, withdraws_promise
from simsize.views.blocks import Alert, Block, Heading, Paragraph, Picture, View, alerts, as_text, fact
from simsize.views.phrases import interval_kind, joined, listing, percent
from simsize.views.report import Check, ReportData, ShownDesign, Solution
from simsize.views.text import counted, one_line, share_text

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
# A caution or a caption is also read in the terminal, and may use these. The section explains those that it has.
_TERMS = {
    r"replicate": "A replicate is one simulated trial.",
    r"simulator": "The simulator is the program that simulates one trial and analyses it.",
    r"surrogate": "The surrogate is the statistical model that smooths the simulated results across designs.",
    r"\bguard": "A guard is an automatic test for a common fault in a simulation program.",
    r"\brevision": "A revision is a numbered version of the calculation.",
}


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
    parts = [error and f"Monte Carlo standard error {error}", kind and f"{kind} {limits}"]
    remarks = "; ".join(filter(None, parts))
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


def assumption_sentences(data: ReportData, tested: bool) -> Iterator[str]:
    """What all scenarios share is said once."""
    words, assumed = data.wording, tables.assumed_values(data, tested)
    first = next(iter(assumed.values()), {})
    shared = {k: v for k, v in first.items() if all(values.get(k) == v for values in assumed.values())}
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
    first, *others = (values.get(test[1]) for values in tables.assumed_values(data).values())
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
    has_several = len(tables.assumed_values(data)) > 1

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
    is_summary = any(statistic_of(data.question.describing, term) for term in measure.terms)
    mean = "" if is_summary else "the mean of "

    def in_words(name: re.Match[str]) -> str:
        if name[1] not in words.scenarios:  # a parameter such as n.arm, or a label
            return name[0]
        return f"{mean}“{words.label(name[2])}”{under(name[1])}"

    return re.sub(r"\b([^\W\d]\w*)\.([\w.]+)", in_words, words.formula(text))


# How it was found and checked


def search_sentences(data: ReportData, solution: Solution) -> Iterator[str]:
    """Which methods chose the designs and which judged them, since a revision can part the two, and the evidence."""
    origin, question = data.origin, solution.question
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
    return [claim, *_tested_lines(data, chosen["constraints"]), *choice_story(story, data.wording.design)]


def _tested_lines(data: ReportData, entries: Mapping[str, Any]) -> list[str]:
    words = data.wording
    return tested_lines({f"The {words.noun(name)}": entry for name, entry in entries.items()}, words.design)


def check_sentences(data: ReportData, solution: Solution, shown: ShownDesign) -> Iterator[str]:
    """How sure it is that a design meets the requirements, and what new simulated trials have said of it."""
    question = solution.question
    if shown.chosen:
        yield "The size was then checked apart from the search."
        yield from choice_sentences(data, shown.chosen)
    else:
        yield search_promise(solution)
    if own := [check for check in data.verifications[::-1] if check.design == shown.design]:
        yield from _verification(data, question, max(own, key=lambda check: check.replicates))
    elif not any(attempt.design == shown.design for attempt in data.attempts):
        yield "It has not been verified separately."
    elif not shown.chosen:  # a refutation is among the cautions
        verdicts = {c.name: data.verdicts(shown.design, c) for c in question.simulated_constraints}
        names = listing(data.wording.noun(name) for name in verdicts if "confirmed" not in verdicts[name])
        outcome = f"did not confirm its {names}" if names else "confirmed it"
        yield f"A test on new simulated trials {outcome}."


def _verification(data: ReportData, question: Question, check: Check) -> list[str]:
    bounds, parts = {constraint.name: constraint for constraint in question.simulated_constraints}, []
    for name, estimate in check.estimates.items():
        text = estimate_text(data, name, estimate, f"{percent(check.confidence)} confidence interval")
        verdict = f", {_VERDICTS[check.verdict(bounds[name], data.answer)]}" if name in bounds else ""
        parts.append(f"the {text}{verdict}")
    tested = _tested_lines(data, check.entries)
    each = " in each scenario" if len(used_scenarios(question)) > 1 else ""
    each = " at each value tested" if tested else each
    failed = f" ({check.failed:,} failed)" if check.failed else ""
    opening = f"In a separate check on {counted(check.replicates, 'new simulated trial')}{each}{failed}"
    return [f"{opening}, {'; '.join(parts)}.", *tested]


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


# The first screen of the report, and the section of a protocol


def _paragraph(*sentences: str) -> Paragraph:
    return fact(joined(*sentences), "prose")


def _featured(data: ReportData) -> ShownDesign | None:
    """The chosen design, or the only one. Among several, simsize does not choose."""
    if data.chosen:
        return ShownDesign.of(data.question, data.chosen, is_chosen=True)
    if len(data.answer.designs) == 1 and not data.cells:
        return ShownDesign.of(data.question, data.result.designs[0])
    return None


def chosen_paragraph(data: ReportData) -> str:
    """The sample size section of the chosen design, in one paragraph."""
    shown = ShownDesign.of(data.question, data.chosen or {}, is_chosen=True)
    method = method_text(data, data.solution, tested=True)
    return joined(design_sentence(data, shown), method, findings_text(data, data.solution, shown))


def warnings(data: ReportData) -> list[Alert]:
    """What must not be missed by someone who reads only the top."""
    shown = alerts(map(vars, data.answer.cautions))
    if not data.result.final:
        shown.insert(0, Alert("provisional", (unfinished_text(data.result.spent, data.result.budget),)))
    return shown


def first_screen(data: ReportData) -> View:
    """The answer, how sure it is, and what it assumes."""
    codes = [caution.code for caution in data.answer.cautions]
    doubted = doubts_the_choice(codes) if data.chosen else withdraws_promise(codes)
    sound = bool(data.chosen or data.answer.status == "solved") and not doubted
    title, text = _OUTCOMES[data.question.kind](data)
    definitions = tables.key(*definition_sentences(data))
    assumed = _paragraph(_fixed_sentence(data), *_assumed(data))
    return [Heading(title, sound=sound), *_figures(data), _paragraph(text), assumed, definitions]


def _assumed(data: ReportData) -> list[str]:
    return [*assumption_sentences(data, tested=True), level_sentence(data)]


def _fixed_sentence(data: ReportData) -> str:
    fixed = {p.name: p.middle for p in data.question.parameters if p.size == 1}
    return f"The design has {data.wording.design(fixed)} throughout." if fixed else ""


def _brief(data: ReportData, design: Design) -> str:
    return data.wording.briefly(data.free_values(design))


def _search(data: ReportData) -> tuple[str, str]:
    aim, designs = aim_sentence(data, data.question), data.answer.designs
    if chosen := data.chosen:
        story = choice_sentences(data, chosen, with_notes=True)
        text = joined(aim, *story, signature("Chosen by", chosen))
        return f"The chosen design has {_brief(data, chosen['design'])}", text
    if data.answer.status == "unreachable":
        reason = "Within the ranges searched, the evidence rules that out."
        return "No design meets the requirements", f"{aim} {reason} A range or a requirement has to change."
    if not designs:
        reason = "The simulations so far can neither certify a design nor rule them all out."
        return "No design can be recommended yet", joined(aim, reason)
    claim = search_promise(data.solution)
    if len(designs) == 1:
        return f"The best design found has {_brief(data, designs[0].design)}", joined(aim, claim)
    words, spans = data.wording, []
    for objective in data.question.objectives:
        values = [design.objectives[objective.name] for design in designs]
        span = " to ".join(words.roughly(objective, end) for end in (min(values), max(values)))
        spans.append(words.amount(objective.name, span, " from "))
    balance = f"They have {listing(spans)}, and none is better than another in every way."
    return f"There are {len(designs)} designs to choose from", joined(balance, aim, claim)


def _calibration(data: ReportData) -> tuple[str, str]:
    answer, words = data.answer, data.wording
    aim = f"The aim was to find values that make {listing(map(words.requirement, data.question.targets))}."
    if answer.status == "unreachable":
        return "No values in the ranges hit the targets", aim
    if not answer.designs:
        return "No values found yet", aim
    errors = [
        f"The standard error of {words.label(name)} is {error:.2g}."
        for name, error in answer.details.get("standard_errors", {}).items()
        if error
    ]
    checked = "They were then checked on new simulated trials." if answer.designs[0].constraints else ""
    opening = "The calibration gives" if answer.status == "solved" else "Not yet settled: the best values are"
    return f"{opening} {_brief(data, answer.designs[0].design)}", joined(aim, checked, *errors)


def _emulator(data: ReportData) -> tuple[str, str]:
    details, words = data.answer.details, data.wording
    names = listing(words.label(quantity.name) for quantity in data.question.quantities)
    sentences = [
        f"An emulator is a quick stand-in for the simulation program. It predicts {names} at any design in the "
        f"region, from {counted(details.get('points', 0), 'simulated design')}."
    ]
    for name, entry in details.get("quantities", {}).items():
        if entry.get("error_bound") is not None:
            bound = words.value(name, float(f"{entry['error_bound']:.2g}"))
            sentences.append(
                f"With {percent(data.question.confidence)} confidence, its largest error in {words.label(name)} is "
                f"±{bound}, and the tolerance is {words.value(name, entry['tolerance'])}."
            )
    state = "has converged" if data.answer.status == "solved" else "has not yet converged"
    return f"The emulator of {names} {state}", joined(*sentences)


def _estimates(data: ReportData) -> tuple[str, str]:
    words, solved = data.wording, data.answer.status == "solved"
    used = counted(data.answer.details.get("replicates_used", 0), "simulated trial")
    if cells := data.cells:
        varied = listing(map(words.label, assessed.inputs_of(cells)[0]))
        names = listing(words.label(quantity.name) for quantity in data.question.quantities)
        title = f"Operating characteristics in {counted(len(cells), 'cell')}{'' if solved else ', not yet finished'}"
        return title, f"The table gives {names}{f', by {varied}' if varied else ''}."
    if data.question.options.get("replicates"):
        title = f"Estimates from {used}{'' if solved else ', fewer than were asked for'}"
        return title, "The inputs and the number of simulated trials were fixed."
    if solved:
        return f"{used} met the stopping rule", "Trials were added until every quantity met its rule."
    ended = "The simulations ended before every quantity met its rule"
    return (
        f"The stopping rule is not met after {used}",
        f"{ended}, so the precision asked for is not reached.",
    )


# For each kind of question, a title and the sentences that go with it.
_OUTCOMES = {"search": _search, "calibrate": _calibration, "emulate": _emulator, "estimate": _estimates}


def _figures(data: ReportData) -> View:
    """The table of one design's estimates: the featured design, or else the one that came closest."""
    shown, view = _featured(data), list[Block]()
    if shown is None and not data.answer.designs and (best := data.answer.details.get("best")):
        shown = ShownDesign.of(data.question, best)
        view.append(_paragraph(f"The closest design has {_brief(data, shown.design)}."))
    if shown is None:
        return []
    view.append(tables.characteristics(data, shown))
    if shown.estimates:
        key = f"The limits are the {limits_kind(data, shown)}"
        if shown.chosen and shown.estimates.keys() - shown.chosen["constraints"].keys():
            key += " where a value is required, and otherwise a two-sided interval"
        errors = "They reflect simulation error alone, and not doubt about the assumptions."
        view.append(tables.key(f"{key}.", errors, *shown.remarks))
    return view


def sample_size_section(data: ReportData, pictures: Mapping[str, Picture]) -> View:
    """For a protocol or a grant application. What only its author knows is asked for in one marked paragraph."""
    question, featured = data.question, _featured(data)
    is_search = kinds.KINDS[question.kind].explorer
    shown = featured if is_search else None
    view: View = [Heading("Sample size" if is_search else "Simulation study")]
    if not data.result.final:
        view.append(Alert("provisional", (PROVISIONAL,)))
    view += alerts(data.result.cautions)
    if shown:
        opening = joined(SIMULATED, design_sentence(data, shown), *_assumed(data))
        view.append(_paragraph(opening, *estimate_sentences(data, question, shown)))
    else:
        title, text = _OUTCOMES[data.question.kind](data)
        view.append(_paragraph(f"{title}.", text, _fixed_sentence(data), *_assumed(data)))
    view.append(fact(f"[To complete: {'; '.join(_left_to_the_author(data, featured))}.]", "prompt"))

    view.append(Heading("Assumptions and definitions", level=2))
    view.append(_paragraph(*definition_sentences(data), *worst_case_sentences(question)))
    view.append(tables.assumptions(data, tested=True))

    view += [Heading("Operating characteristics", level=2), *_figures(data), *tables.cells(data, data.cells)]
    if is_search and not shown and data.answer.designs:
        view += [tables.designs(data), tables.key(f"In brackets: {interval_kind(question)}.")]
    view += [pictures[name] for name in ("power", "table", "calibration", "emulator") if name in pictures]

    ranges = "; ".join(data.wording.design({name: values}) for name, values in tables.ranges(data).items())
    searched = f"The search covered {ranges}." if is_search else ""
    aim = aim_sentence(data, question) if shown else ""
    method = [*search_sentences(data, data.solution), software_sentence(data)]
    view.append(Heading("How the size was found and checked" if is_search else "Method", level=2))
    view.append(_paragraph(aim, searched, *method))
    if shown:
        view.append(_paragraph(*check_sentences(data, data.solution, shown)))
    if len(question.objectives) > 1 and "trade-off" in pictures:
        view.append(pictures["trade-off"])
    view += tables.verifications(data, besides=shown.design if shown else None)

    if others := tables.other_assumptions(data):
        view += [Heading("Other assumptions", level=2), *others]
    return _for_a_reader(view)


def _left_to_the_author(data: ReportData, shown: ShownDesign | None) -> Iterator[str]:
    if len(data.answer.designs) > 1 and shown is None and data.question.objectives:
        yield "choose one design, with the command simsize choose, and write this section again"
    if shown and data.question.objectives and not shown.costs:
        yield "state the total sample size"
    level = "" if significance_level(data) else " and its significance level"
    yield f"name the statistical test{level}, and say whether it is one-sided or two-sided"
    if data.origin.lacks_defaults:
        yield (
            "add what the simulation program assumes through its default arguments, such as a dropout rate, which is "
            "missing here until the command simsize run has recorded it"
        )
    yield "give the source of each assumption"
    if shown and (missing := [q.name for q in data.question.described if q.name not in shown.estimates]):
        yield f"add the {listing(map(data.wording.noun, missing))}, which the command simsize choose estimates"


def _for_a_reader(view: View) -> View:
    """With each caution once and without its commands, and with simsize's terms explained."""
    blocks: View = []
    for block in view:
        if isinstance(block, Alert):
            block = Alert(block.code, (for_a_protocol(sentences_of(block.spans)),))
        if not isinstance(block, Alert) or block not in blocks:
            blocks.append(block)
    text = " ".join(as_text(blocks).split())
    terms = [meaning for word, meaning in _TERMS.items() if re.search(word, text, re.IGNORECASE)]
    return [*blocks, Heading("Terms", level=2), _paragraph(*terms)] if terms else blocks
