"""The two views of a whole study: the report's first screen, and the sample size section of a protocol."""

import re
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

from simsize.command_lines import sentences_of
from simsize.question import kinds
from simsize.question.definition import Design
from simsize.views import assessed, protocol, tables
from simsize.views.answer import choice_note, entries_of, signature, unfinished_text
from simsize.views.assessed import doubts_the_choice, withdraws_promise
from simsize.views.blocks import Alert, Block, Heading, Paragraph, Picture, View, alerts, as_text
from simsize.views.phrases import free_values, listing, percent, rounded
from simsize.views.protocol import joined
from simsize.views.report import ReportData, ShownDesign
from simsize.views.text import counted

if TYPE_CHECKING:
    from simsize.views.figures import Chart

# A caution or a caption is also read in the terminal, and may use these. The section explains those that it has.
_TERMS = {
    r"replicate": "A replicate is one simulated trial.",
    r"simulator": "The simulator is the program that simulates one trial and analyses it.",
    r"surrogate": "The surrogate is the statistical model that smooths the simulated results across designs.",
    r"\bguard": "A guard is an automatic test for a common fault in a simulation program.",
    r"\brevision": "A revision is a numbered version of the calculation.",
}


def _paragraph(*sentences: str) -> Paragraph:
    """It holds a user's words, so backquotes mean nothing in it."""
    return Paragraph((joined(*sentences),), "prose")


def _featured(data: ReportData) -> ShownDesign | None:
    """The chosen design, or the only one. Among several, simsize does not choose."""
    if data.chosen:
        return ShownDesign.of(data.question, data.chosen, is_chosen=True)
    if len(data.answer.designs) == 1 and not _cells(data):
        return ShownDesign.of(data.question, entries_of(data.answer)[0])
    return None


def _cells(data: ReportData) -> list[dict[str, object]]:
    return assessed.answer_cells(data.answer, data.question.kind)


def chosen_paragraph(data: ReportData) -> str:
    """The sample size section of the chosen design in one paragraph, or "" if there is none."""
    shown = _featured(data)
    if shown is None or not shown.chosen:
        return ""
    method = protocol.method_text(data, data.solution, tested=True)
    return joined(
        protocol.design_sentence(data, shown), method, protocol.findings_text(data, data.solution, shown)
    )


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
    title, text = _outcome(data)
    definitions = Paragraph((joined(*protocol.definition_sentences(data)),), "detail")
    assumed = _paragraph(_fixed_sentence(data), *_assumed(data))
    return [Heading(title, sound=sound), *_figures(data), _paragraph(text), assumed, definitions]


def _assumed(data: ReportData) -> list[str]:
    return [*protocol.assumption_sentences(data, tested=True), protocol.level_sentence(data)]


def _fixed_sentence(data: ReportData) -> str:
    fixed = {
        parameter.name: parameter.middle for parameter in data.question.parameters if parameter.size == 1
    }
    return f"The design has {data.wording.design(fixed)} throughout." if fixed else ""


def _outcome(data: ReportData) -> tuple[str, str]:
    """A title, and the sentences that go with it."""
    write = {"search": _search, "calibrate": _calibration, "emulate": _emulator, "estimate": _estimates}
    return write[data.question.kind](data)


def _brief(data: ReportData, design: Design) -> str:
    return data.wording.design(rounded(free_values(data.question, design)))


def _search(data: ReportData) -> tuple[str, str]:
    aim, designs = protocol.aim_sentence(data, data.question), data.answer.designs
    if chosen := data.chosen:
        story = protocol.choice_sentences(data, chosen, with_notes=True)
        text = joined(aim, *story, signature("Chosen by", chosen, choice_note(chosen)))
        return f"The chosen design has {_brief(data, chosen['design'])}", text
    if data.answer.status == "unreachable":
        reason = (
            "Within the ranges searched, the evidence rules that out. A range or a requirement has to change."
        )
        return "No design meets the requirements", joined(aim, reason)
    if not designs:
        reason = "The simulations so far can neither certify a design nor rule them all out."
        return "No design can be recommended yet", joined(aim, reason)
    promise = protocol.search_promise(data.solution)
    if len(designs) == 1:
        return f"The best design found has {_brief(data, designs[0].design)}", joined(aim, promise)
    words, spans = data.wording, []
    for objective in data.question.objectives:
        values = [design.objectives[objective.name] for design in designs]
        ends = [float(f"{end:.3g}") if objective.simulated else end for end in (min(values), max(values))]
        span = " to ".join(words.value(objective.name, end) for end in ends)
        spans.append(words.amount(objective.name, span, " from "))
    balance = f"They have {listing(spans)}, and none is better than another in every way."
    return f"There are {len(designs)} designs to choose from", joined(balance, aim, promise)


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
    if cells := _cells(data):
        varied = listing(map(words.label, assessed.inputs_of(cells)[0]))
        names = listing(words.label(quantity.name) for quantity in data.question.quantities)
        title = f"Operating characteristics in {counted(len(cells), 'cell')}{'' if solved else ', not yet finished'}"
        return title, f"The table gives {names}{f', by {varied}' if varied else ''}."
    if data.question.options.get("replicates"):
        title = f"Estimates from {used}{'' if solved else ', fewer than were asked for'}"
        return title, "The inputs and the number of simulated trials were fixed."
    if solved:
        return f"{used} met the stopping rule", "Trials were added until every quantity met its rule."
    shortfall = (
        "The simulations ended before every quantity met its rule, so the precision asked for is not reached."
    )
    return f"The stopping rule is not met after {used}", shortfall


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
        key = f"The limits are the {protocol.limits_kind(data, shown)}"
        if shown.chosen and shown.estimates.keys() - shown.chosen["constraints"].keys():
            key += " where a value is required, and otherwise a two-sided interval"
        errors = "They reflect simulation error alone, and not doubt about the assumptions."
        view.append(Paragraph((joined(f"{key}.", errors, *shown.remarks),), "detail"))
    return view


def sample_size_section(data: ReportData, charts: Mapping[str, "Chart"]) -> View:
    """For a protocol or a grant application. What only its author knows is asked for in one marked paragraph."""
    question, shown, words = data.question, _featured(data), data.wording
    is_search = kinds.KINDS[question.kind].explorer
    view: View = [Heading("Sample size" if is_search else "Simulation study")]
    if not data.result.final:
        view.append(Alert("provisional", (protocol.PROVISIONAL,)))
    view += alerts(map(vars, data.answer.cautions))
    assumed = _assumed(data)
    if shown and is_search:
        estimates = protocol.estimate_sentences(data, question, shown)
        view.append(
            _paragraph(protocol.SIMULATED, protocol.design_sentence(data, shown), *assumed, *estimates)
        )
    else:
        title, text = _outcome(data)
        view.append(_paragraph(f"{title}.", text, _fixed_sentence(data), *assumed))
    view.append(Paragraph((f"[To complete: {'; '.join(_left_to_the_author(data, shown))}.]",), "prompt"))

    view += [Heading("Assumptions and definitions", level=2)]
    view += [_paragraph(*protocol.definition_sentences(data), *protocol.worst_case_sentences(question))]
    view += [tables.assumptions(data, tested=True)]

    view += [
        Heading("Operating characteristics", level=2),
        *_figures(data),
        *tables.cells(data, _cells(data)),
    ]
    if is_search and shown is None:
        key = Paragraph((f"In brackets: {protocol.interval_kind(question)}.",), "detail")
        view += [tables.designs(data), key] if data.answer.designs else []
    view += _pictures(charts, "power", "table", "calibration", "emulator")

    ranges = "; ".join(words.design({name: values}) for name, values in tables.ranges(data).items())
    searched = f"The search covered {ranges}." if is_search else ""
    aim = protocol.aim_sentence(data, question) if shown and is_search else ""
    view += [Heading("How the size was found and checked" if is_search else "Method", level=2)]
    view += [
        _paragraph(
            aim, searched, *protocol.search_sentences(data, data.solution), protocol.software_sentence(data)
        )
    ]
    if shown and is_search:
        view.append(_paragraph(*protocol.check_sentences(data, data.solution, shown)))
    if len(question.objectives) > 1:
        view += _pictures(charts, "trade-off")
    view += tables.verifications(data, besides=shown.design if shown and is_search else None)

    if others := tables.other_assumptions(data):
        view += [Heading("Other assumptions", level=2), *others]
    return _for_a_reader(view)


def _left_to_the_author(data: ReportData, shown: ShownDesign | None) -> Iterator[str]:
    if len(data.answer.designs) > 1 and shown is None and data.question.objectives:
        yield "choose one design, with the command simsize choose, and write this section again"
    if shown and data.question.objectives and not shown.costs:
        yield "state the total sample size"
    level = "" if protocol.significance_level(data) else " and its significance level"
    yield f"name the statistical test{level}, and say whether it is one-sided or two-sided"
    if data.lacks_defaults:
        yield (
            "add what the simulation program assumes through its default arguments, such as a dropout rate, which is "
            "missing here until the command simsize run has recorded it"
        )
    yield "give the source of each assumption"
    if shown and (missing := [q.name for q in data.question.described if q.name not in shown.estimates]):
        yield f"add the {listing(map(data.wording.noun, missing))}, which the command simsize choose estimates"


def _pictures(charts: Mapping[str, "Chart"], *names: str) -> list[Picture]:
    shown = [charts[name] for name in names if name in charts]
    return [Picture(c.name, f"{c.title}. {c.caption}", c.figure) for c in shown]


def _for_a_reader(view: View) -> View:
    """With each caution once and without its commands, and with simsize's terms explained."""
    blocks: View = []
    for block in view:
        if isinstance(block, Alert):
            block = Alert(block.code, (protocol.for_a_protocol(sentences_of(block.spans)),))
        if not isinstance(block, Alert) or block not in blocks:
            blocks.append(block)
    text = " ".join(as_text(blocks).split())
    terms = [meaning for word, meaning in _TERMS.items() if re.search(word, text, re.IGNORECASE)]
    return [*blocks, Heading("Terms", level=2), _paragraph(*terms)] if terms else blocks
