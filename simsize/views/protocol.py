"""What a reader who does not know simsize is told: the design, its assumptions, how it was found and checked.

The report's first screen, its paragraph for the protocol and the Word file are all made of the same sentences.
"""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from simsize.command_lines import sentences_of, without_advice
from simsize.question import kinds
from simsize.question.definition import Design, Measure
from simsize.question.grid import used_scenarios
from simsize.question.statistics import statistic_of
from simsize.question.values import is_varying
from simsize.views.answer import choice_story, signature, unfinished_text
from simsize.views.assessed import doubts_the_choice, inputs_of, promise, tested_lines, withdraws_promise
from simsize.views.blocks import Alert, Block, Heading, Paragraph, Picture, View, alerts, as_text, fact
from simsize.views.phrases import interval_kind, joined, listing, percent
from simsize.views.report import Check, ReportData, ShownDesign, Solution
from simsize.views.tables import ReportTables, key
from simsize.views.text import counted, one_line, share_text

SIMULATED = "The sample size was determined by simulation."
PROVISIONAL = "The simulations had not ended, so these figures are provisional."
_ON_ESTIMATES = "The best design is chosen on estimates, so one that is nearly as good may truly be better."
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


def _paragraph(*sentences: str) -> Paragraph:
    return fact(joined(*sentences), "prose")


def _for_a_protocol(text: str) -> str:
    """Commands have no place there."""
    return without_advice(text) or text


class Account:
    """The sentences about one answer of a report: the recorded one, or a what-if."""

    def __init__(self, data: ReportData, solution: Solution) -> None:
        self.data, self.words, self.tables = data, data.wording, ReportTables(data)
        self.solution, self.question, self.answer = solution, solution.question, solution.answer
        self.codes = [caution.code for caution in self.answer.cautions]
        self.bounds = {constraint.name: constraint for constraint in self.question.simulated_constraints}
        self.scenarios = self.tables.assumed_values(tested=True)

    # The paragraph for a protocol is these three. All the designs of an answer share the second.

    def design_sentence(self, shown: ShownDesign) -> str:
        costs = [self.words.amount(name, self.words.value(name, cost)) for name, cost in shown.costs.items()]
        gives = f", which gives {listing(costs)}" if costs else ""
        return f"The design has {self.words.design(shown.design)}{gives}."

    def method_text(self, tested: bool = False) -> str:
        return joined(
            SIMULATED,
            self._aim(),
            *self._assumptions(tested),
            *self._worst_cases(),
            self._level_sentence(),
            *self._definitions(),
            *self._method(),
            "" if self.data.result.final else PROVISIONAL,
        )

    def findings_text(self, shown: ShownDesign) -> str:
        cautions = (f"Caution: {_for_a_protocol(caution.text)}" for caution in self.answer.cautions)
        return joined(*self._estimates(shown), *self._checks(shown), *cautions)

    # The design, and what was asked of it

    def _aim(self) -> str:
        is_revised = self.data.chosen and self.data.chosen["earlier_aim"]
        return f"{'The present aim is' if is_revised else 'The aim was'} to {self.words.aim(self.question)}."

    def _limits_kind(self, shown: ShownDesign) -> str:
        """What the limits of a design's requirements are."""
        if shown.chosen:
            return f"one-sided {percent(shown.chosen['confidence'])} confidence limits"
        return interval_kind(self.question)

    def _estimates(self, shown: ShownDesign) -> Iterator[str]:
        for name, estimate in shown.estimates.items():
            if name in self.bounds:
                text = self.words.estimate(name, estimate, self._limits_kind(shown))
                yield f"The estimated {text}, against a requirement of {self.words.bound(self.bounds[name])}."
            else:
                yield f"The estimated {self.words.estimate(name, estimate)}."
        yield from shown.remarks
        if shown.failure_share:
            yield f"Of this design's simulated trials, {share_text(shown.failure_share)} failed."

    # What is assumed

    def _assumptions(self, tested: bool = True) -> Iterator[str]:
        """What all scenarios share is said once."""
        words, assumed = self.words, self.tables.assumed_values(tested)
        first = next(iter(assumed.values()), {})
        shared = {k: v for k, v in first.items() if all(values.get(k) == v for values in assumed.values())}
        if shared:
            yield f"{'Every scenario' if len(assumed) > 1 else 'The calculation'} assumes {words.design(shared)}."
        for scenario, values in assumed.items():
            if own := {name: value for name, value in values.items() if name not in shared}:
                yield f"The {words.label(scenario)} scenario assumes {words.design(own)}."

    def _worst_cases(self) -> Iterator[str]:
        scenarios = used_scenarios(self.question)
        if self.question.kind == "search" and any(scenario.varying for scenario in scenarios):
            yield "Where an assumption has several values, the worst case over them was used."
            if any(is_varying(value) and "min" in value for s in scenarios for value in s.values.values()):
                yield "The search took the results to change smoothly between the values that were simulated."

    def _significance_level(self) -> float | None:
        """The level, if the study says that `reject` is a p-value below one. A test in the simulator is unknown."""
        definition = self.question.outcomes.get("reject")
        if not definition or "reject" not in self.question.describing.inputs_of_outcomes():
            return None
        if not (test := _BELOW_A_LEVEL.fullmatch(one_line(definition.text))):
            return None
        if not test[1].isidentifier():
            return float(test[1])
        first, *others = (values.get(test[1]) for values in self.scenarios.values())
        return first if isinstance(first, float) and all(other == first for other in others) else None

    def _level_sentence(self) -> str:
        if (level := self._significance_level()) is None:
            return ""
        return f"A result is significant if the test's p-value is below the significance level of {level:g}."

    def _definitions(self) -> Iterator[str]:
        """What each quantity stands for, and the outcomes behind it."""
        question, words = self.data.question, self.words
        parameters = {parameter.name for parameter in question.parameters}
        measures = (*question.measures, *question.described, *question.objectives)
        for name, measure in {measure.name: measure for measure in measures}.items():
            if name not in parameters:
                yield f"The {words.noun(name)} is {self._meaning(measure)}."
        used = question.describing.inputs_of_outcomes()
        for name, definition in question.written_outcomes.items():
            if name in used and not (name == "reject" and self._level_sentence()):
                yield f"In each simulated trial, “{words.label(name)}” means “{words.formula(definition.text)}”."

    def _under(self, scenario: str) -> str:
        return f" under the {self.words.label(scenario)} scenario" if len(self.scenarios) > 1 else ""

    def _meaning(self, measure: Measure) -> str:
        label, text = self.words.label, one_line(measure.expression.shown)
        if summary := _SUMMARY.fullmatch(text):
            function, scenario, outcome, condition, level = summary.groups()
            what = {"sd": "standard deviation", "quantile": f"{level} quantile", "mean_if": "mean"}
            given = f", over the simulated trials in which “{label(condition)}” holds" if condition else ""
            return f"the {what.get(function, function)} of “{label(outcome)}”{self._under(scenario)}{given}"
        if measure.is_one_mean and measure.name in self.data.probabilities:
            (term,) = measure.terms
            event = f"in which “{label(term.outcome)}” holds"
            if term.outcome == "reject":
                has_level = self._level_sentence()
                event = "with a significant result" if has_level else "that reject the null hypothesis"
            return f"the proportion of simulated trials{self._under(term.scenario)} {event}"
        # Inside a summary such as sd(), an outcome stands for its values and not for their mean.
        is_summary = any(statistic_of(self.question.describing, term) for term in measure.terms)

        def in_words(name: re.Match[str]) -> str:
            if name[1] not in self.words.scenarios:  # a parameter such as n.arm, or a label
                return name[0]
            return f"{'' if is_summary else 'the mean of '}“{label(name[2])}”{self._under(name[1])}"

        return re.sub(r"\b([^\W\d]\w*)\.([\w.]+)", in_words, self.words.formula(text))

    # How it was found and checked

    def _method(self) -> Iterator[str]:
        """Which methods chose the designs and which judged them, since a revision can part the two, and on what."""
        origin, question, tally = self.data.origin, self.question, self.solution.tally
        if question.kind == "search":
            ways = [kinds.METHODS[method].chose or f"by the {method} method" for method in origin.methods]
            if origin.enqueued:
                ways.append("by the analyst")
            if ways:
                yield f"The designs to simulate were chosen {listing(dict.fromkeys(ways))}."
            yield f"{'They' if ways else 'Designs'} were judged {kinds.METHODS[question.method].judged}."
        evidence = counted(tally.replicates, "simulated trial")
        evidence += f" and {tally.imported:,} imported ones" if tally.imported else ""
        failures = f"{tally.failed:,} failed and {_FAILURES[question.on_failure]}"
        yield f"This rests on {evidence}, of which {failures if tally.failed else 'none failed'}."
        if origin.unused:
            yield f"Another {origin.unused:,} were simulated for an earlier version of the study, and are not used."
        if origin.discarded:
            yield f"In the course of the study, {counted(origin.discarded, 'simulated trial')} had been discarded."
        version = origin.versions.get("simsize", "")
        yield f"The simulations were run with the software simsize {version}, from the random seed {origin.seed}."

    def _promise(self) -> str:
        """What the confidence means for an answer with designs."""
        if not self.bounds:
            return _ON_ESTIMATES
        guarantee, count = self.answer.guarantee, len(self.answer.designs)
        text = promise(guarantee, self.question.confidence, self.codes, count, "requirement")
        if guarantee != "set" or withdraws_promise(self.codes):
            return text
        return f"{text} That is a posterior probability, and it takes the assumptions to be true."

    def _choice(self, chosen: Mapping[str, Any], with_notes: bool = False) -> list[str]:
        """What the test of the chosen design shows, and what came before it."""
        tested = f"A test on {counted(chosen['replicates'], 'new simulated trial')} confirmed the design"
        claim = (
            f"{tested}. If the assumptions hold, the chance that this procedure confirms a design which misses a "
            f"requirement is {'' if chosen['exact'] else 'approximately '}at most {percent(1 - chosen['confidence'])}, "
            "allowing for every look at the results and every design that was tested."
        )
        if doubts_the_choice(self.codes):
            claim = f"{tested}, but the cautions put that test in doubt."
        story = dict(chosen)
        if not with_notes:
            story["earlier_attempts"] = [{**attempt, "note": ""} for attempt in chosen["earlier_attempts"]]
        if chosen["earlier_aim"]:
            asked = next(check.asked for check in self.data.attempts if check.revision == chosen["revision"])
            story["earlier_aim"] = self.words.aim(asked)
        return [claim, *self._values_tested(chosen["constraints"]), *choice_story(story, self.words.design)]

    def _values_tested(self, entries: Mapping[str, Any]) -> list[str]:
        named = {f"The {self.words.noun(name)}": entry for name, entry in entries.items()}
        return tested_lines(named, self.words.design)

    def _checks(self, shown: ShownDesign) -> Iterator[str]:
        """How sure it is that a design meets the requirements, and what new simulated trials have said of it."""
        data = self.data
        if shown.chosen:
            yield "The size was then checked apart from the search."
            yield from self._choice(shown.chosen)
        else:
            yield self._promise()
        if own := [check for check in data.verifications[::-1] if check.design == shown.design]:
            yield from self._verification(max(own, key=lambda check: check.replicates))
        elif not any(attempt.design == shown.design for attempt in data.attempts):
            yield "It has not been verified separately."
        elif not shown.chosen:  # a refutation is among the cautions
            verdicts = {name: data.verdicts(shown.design, bound) for name, bound in self.bounds.items()}
            names = listing(self.words.noun(name) for name in verdicts if "confirmed" not in verdicts[name])
            outcome = f"did not confirm its {names}" if names else "confirmed it"
            yield f"A test on new simulated trials {outcome}."

    def _verification(self, check: Check) -> list[str]:
        parts = []
        for name, estimate in check.estimates.items():
            text = self.words.estimate(name, estimate, f"{percent(check.confidence)} confidence interval")
            verdict = f", {_VERDICTS[check.verdict(self.bounds[name])]}" if name in self.bounds else ""
            parts.append(f"the {text}{verdict}")
        tested = self._values_tested(check.entries)
        each = " in each scenario" if len(used_scenarios(self.question)) > 1 else ""
        each = " at each value tested" if tested else each
        failed = f" ({check.failed:,} failed)" if check.failed else ""
        opening = f"In a separate check on {counted(check.replicates, 'new simulated trial')}{each}{failed}"
        return [f"{opening}, {'; '.join(parts)}.", *tested]


class Protocol(Account):
    """The report's first screen and the section of a protocol, which are about the recorded answer.

    They feature the chosen design, or the only one. Among several, simsize does not choose.
    """

    def __init__(self, data: ReportData) -> None:
        super().__init__(data, data.solution)
        self.featured = ShownDesign.of(self.question, data.chosen, is_chosen=True) if data.chosen else None
        if not data.chosen and len(self.answer.designs) == 1 and not data.cells:
            self.featured = ShownDesign.of(self.question, data.result.designs[0])

    def paragraph(self) -> str:
        """The sample size section of the featured design, in one paragraph."""
        assert self.featured
        method = self.method_text(tested=True)
        return joined(self.design_sentence(self.featured), method, self.findings_text(self.featured))

    def warnings(self) -> list[Alert]:
        """What must not be missed by someone who reads only the top."""
        result, shown = self.data.result, alerts(map(vars, self.answer.cautions))
        return shown if result.final else [Alert("provisional", (unfinished_text(result),)), *shown]

    def first_screen(self) -> View:
        """The answer, how sure it is, and what it assumes."""
        sound = self.answer.status == "solved" and not withdraws_promise(self.codes)
        title, text = self._outcome()
        heading = Heading(title, sound=not doubts_the_choice(self.codes) if self.data.chosen else sound)
        assumed = _paragraph(self._fixed_sentence(), *self._assumptions(), self._level_sentence())
        return [heading, *self._figures(), _paragraph(text), assumed, key(*self._definitions())]

    def _fixed_sentence(self) -> str:
        fixed = {p.name: p.middle for p in self.question.parameters if p.size == 1}
        return f"The design has {self.words.design(fixed)} throughout." if fixed else ""

    def _brief(self, design: Design) -> str:
        return self.words.briefly(self.data.free_values(design))

    def _outcome(self) -> tuple[str, str]:
        """A title, and the sentences that go with it."""
        by_kind = {"search": self._search, "calibrate": self._calibration, "emulate": self._emulator}
        return by_kind.get(self.question.kind, self._estimation)()

    def _search(self) -> tuple[str, str]:
        aim, designs = self._aim(), self.answer.designs
        if chosen := self.data.chosen:
            text = joined(aim, *self._choice(chosen, with_notes=True), signature("Chosen by", chosen))
            return f"The chosen design has {self._brief(chosen['design'])}", text
        if self.answer.status == "unreachable":
            reason = "Within the ranges searched, the evidence rules that out. A range or a requirement has to change."
            return "No design meets the requirements", joined(aim, reason)
        if not designs:
            reason = "The simulations so far can neither certify a design nor rule them all out."
            return "No design can be recommended yet", joined(aim, reason)
        if len(designs) == 1:
            return f"The best design found has {self._brief(designs[0].design)}", joined(aim, self._promise())
        spans = []
        for objective in self.question.objectives:
            values = [design.objectives[objective.name] for design in designs]
            span = " to ".join(self.words.roughly(objective, end) for end in (min(values), max(values)))
            spans.append(self.words.amount(objective.name, span, " from "))
        balance = f"They have {listing(spans)}, and none is better than another in every way."
        return f"There are {len(designs)} designs to choose from", joined(balance, aim, self._promise())

    def _calibration(self) -> tuple[str, str]:
        answer, targets = self.answer, listing(map(self.words.requirement, self.question.targets))
        aim = f"The aim was to find values that make {targets}."
        if answer.status == "unreachable":
            return "No values in the ranges hit the targets", aim
        if not answer.designs:
            return "No values found yet", aim
        errors = [
            f"The standard error of {self.words.label(name)} is {error:.2g}."
            for name, error in answer.details.get("standard_errors", {}).items()
            if error
        ]
        checked = "They were then checked on new simulated trials." if answer.designs[0].constraints else ""
        opening = "Not yet settled: the best values are"
        if answer.status == "solved":
            opening = "The calibration gives"
        return f"{opening} {self._brief(answer.designs[0].design)}", joined(aim, checked, *errors)

    def _emulator(self) -> tuple[str, str]:
        details, words = self.answer.details, self.words
        names = listing(words.label(quantity.name) for quantity in self.question.quantities)
        sentences = [
            f"An emulator is a quick stand-in for the simulation program. It predicts {names} at any design in the "
            f"region, from {counted(details.get('points', 0), 'simulated design')}."
        ]
        for name, entry in details.get("quantities", {}).items():
            if entry.get("error_bound") is not None:
                bound = words.value(name, float(f"{entry['error_bound']:.2g}"))
                sentences.append(
                    f"With {percent(self.question.confidence)} confidence, its largest error in {words.label(name)} "
                    f"is ±{bound}, and the tolerance is {words.value(name, entry['tolerance'])}."
                )
        state = "has converged" if self.answer.status == "solved" else "has not yet converged"
        return f"The emulator of {names} {state}", joined(*sentences)

    def _estimation(self) -> tuple[str, str]:
        solved = self.answer.status == "solved"
        used = counted(self.answer.details.get("replicates_used", 0), "simulated trial")
        if cells := self.data.cells:
            varied = listing(map(self.words.label, inputs_of(cells)[0]))
            names = listing(self.words.label(quantity.name) for quantity in self.question.quantities)
            title = f"Operating characteristics in {counted(len(cells), 'cell')}"
            text = f"The table gives {names}{f', by {varied}' if varied else ''}."
            return title if solved else f"{title}, not yet finished", text
        if self.question.options.get("replicates"):
            title = f"Estimates from {used}{'' if solved else ', fewer than were asked for'}"
            return title, "The inputs and the number of simulated trials were fixed."
        if solved:
            return f"{used} met the stopping rule", "Trials were added until every quantity met its rule."
        text = "The simulations ended before every quantity met its rule, so the precision asked for is not reached."
        return f"The stopping rule is not met after {used}", text

    def _figures(self) -> Iterator[Block]:
        """The table of one design's estimates: the featured design, or else the one that came closest."""
        shown = self.featured
        if shown is None and not self.answer.designs and (best := self.answer.details.get("best")):
            shown = ShownDesign.of(self.question, best)
            yield _paragraph(f"The closest design has {self._brief(shown.design)}.")
        if shown:
            yield self.tables.characteristics(shown)
        if shown and shown.estimates:
            limits = f"The limits are the {self._limits_kind(shown)}"
            if shown.chosen and shown.estimates.keys() - shown.chosen["constraints"].keys():
                limits += " where a value is required, and otherwise a two-sided interval"
            errors = "They reflect simulation error alone, and not doubt about the assumptions."
            yield key(f"{limits}.", errors, *shown.remarks)

    def section(self, pictures: Mapping[str, Picture]) -> View:
        """For a protocol or a grant application. What only its author knows is asked for in one marked paragraph."""
        data, question, tables = self.data, self.question, self.tables
        is_search = kinds.KINDS[question.kind].explorer
        shown = self.featured if is_search else None
        view: View = [Heading("Sample size" if is_search else "Simulation study")]
        if not data.result.final:
            view.append(Alert("provisional", (PROVISIONAL,)))
        view += alerts(data.result.cautions)
        assumed = joined(*self._assumptions(), self._level_sentence())
        if shown:
            view.append(_paragraph(SIMULATED, self.design_sentence(shown), assumed, *self._estimates(shown)))
        else:
            title, text = self._outcome()
            view.append(_paragraph(f"{title}.", text, self._fixed_sentence(), assumed))
        view.append(fact(f"[To complete: {'; '.join(self._left_to_the_author())}.]", "prompt"))

        view.append(Heading("Assumptions and definitions", level=2))
        view += [_paragraph(*self._definitions(), *self._worst_cases()), tables.assumptions(tested=True)]

        view += [Heading("Operating characteristics", level=2), *self._figures(), *tables.cells(data.cells)]
        if is_search and not shown and self.answer.designs:
            view += [tables.designs(), key(f"In brackets: {interval_kind(question)}.")]
        view += [pictures[name] for name in ("power", "table", "calibration", "emulator") if name in pictures]

        ranges = "; ".join(self.words.design({name: values}) for name, values in tables.ranges().items())
        searched = f"The search covered {ranges}." if is_search else ""
        view.append(Heading("How the size was found and checked" if is_search else "Method", level=2))
        view.append(_paragraph(self._aim() if shown else "", searched, *self._method()))
        if shown:
            view.append(_paragraph(*self._checks(shown)))
        if len(question.objectives) > 1 and "trade-off" in pictures:
            view.append(pictures["trade-off"])
        view += tables.verifications(besides=shown.design if shown else None)

        if others := tables.other_assumptions():
            view += [Heading("Other assumptions", level=2), *others]
        return _for_a_reader(view)

    def _left_to_the_author(self) -> Iterator[str]:
        shown, question = self.featured, self.question
        if len(self.answer.designs) > 1 and shown is None and question.objectives:
            yield "choose one design, with the command simsize choose, and write this section again"
        if shown and question.objectives and not shown.costs:
            yield "state the total sample size"
        level = "" if self._significance_level() else " and its significance level"
        yield f"name the statistical test{level}, and say whether it is one-sided or two-sided"
        if self.data.origin.lacks_defaults:
            yield (
                "add what the simulation program assumes through its default arguments, such as a dropout rate, "
                "which is missing here until the command simsize run has recorded it"
            )
        yield "give the source of each assumption"
        if shown and (missing := [q.name for q in question.described if q.name not in shown.estimates]):
            yield f"add the {listing(map(self.words.noun, missing))}, which the command simsize choose estimates"


def _for_a_reader(view: View) -> View:
    """With each caution once and without its commands, and with simsize's terms explained."""
    blocks: View = []
    for block in view:
        if isinstance(block, Alert):
            block = Alert(block.code, (_for_a_protocol(sentences_of(block.spans)),))
        if not isinstance(block, Alert) or block not in blocks:
            blocks.append(block)
    text = " ".join(as_text(blocks).split())
    terms = [meaning for word, meaning in _TERMS.items() if re.search(word, text, re.IGNORECASE)]
    return [*blocks, Heading("Terms", level=2), _paragraph(*terms)] if terms else blocks
