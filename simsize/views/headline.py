"""The answer in plain words, as it stands at the top of the page."""

import pkgutil
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

from simsize.question import kinds
from simsize.records import Estimate
from simsize.views import assessed
from simsize.views.answer import choice_note, choice_story, unfinished_text
from simsize.views.assessed import about_the_choice, tested_in, tested_lines, withdraws_promise
from simsize.views.blocks import Alert, alerts
from simsize.views.phrases import (
    Numbers,
    aims,
    assumptions_text,
    at_its_worst,
    exact,
    free_values,
    label,
    listing,
    number,
    one_line,
    percent,
    rounded,
    settings_text,
    used_scenarios,
)
from simsize.views.protocol import (
    chosen_estimates,
    chosen_promise,
    failure_share,
    interval_kind,
    promise,
    values_tested,
)
from simsize.views.report import ReportData
from simsize.views.text import counted, share_text

_MOST_ASSUMPTIONS = 4  # of scenarios, and of outcomes
_MOST_TILES = 8
_MOST_REQUIREMENTS = 6


@dataclass(frozen=True)
class Tile:
    name: str
    value: str
    remark: str = ""


@dataclass(frozen=True)
class Headline:
    """`limits` says what the tiles' limits are. `sound` is false without an answer, or if it is in doubt."""

    title: str
    text: str
    tiles: tuple[Tile, ...] = ()
    limits: str = ""
    assumptions: tuple[tuple[str, str], ...] = ()
    sound: bool = False


def headline(data: ReportData) -> Headline:
    """Word the design, how sure it is, and what it assumes."""
    kind = kinds.KINDS[data.question.kind]
    write: Callable[[ReportData, Numbers], Headline] = pkgutil.resolve_name(f"simsize.views.{kind.headline}")
    found = write(data, Numbers(data.probabilities))
    codes = [caution.code for caution in data.answer.cautions]
    codes = about_the_choice(codes) if data.chosen else codes
    more = len(found.tiles[_MOST_TILES:])
    return replace(
        found,
        tiles=found.tiles[:_MOST_TILES],
        limits=f"{found.limits} The tables below have {more} more." if more else found.limits,
        assumptions=tuple(_assumptions(data)),
        sound=bool(data.chosen or data.answer.status == "solved") and not withdraws_promise(codes),
    )


def warnings(data: ReportData) -> list[Alert]:
    """List what must not be missed by someone who reads only the top."""
    shown = alerts(map(vars, data.answer.cautions))
    if not data.final:
        shown.insert(0, Alert("provisional", (unfinished_text(data.spent, data.budget),)))
    return shown


def _assumptions(data: ReportData) -> list[tuple[str, str]]:
    """The scenarios, and the outcomes that hold such things as the significance level."""
    question = data.question
    used = question.inputs_of_outcomes() | {term.outcome for term in question.terms}
    scenarios = [
        (label(s.name), assumptions_text(values_tested(data, s)))
        for s in used_scenarios(question)
        if s.values
    ]
    outcomes = [(name, one_line(d.text)) for name, d in question.written_outcomes.items() if name in used]
    shown = [
        *((f"{name} scenario", text) for name, text in scenarios[:_MOST_ASSUMPTIONS]),
        *((f"“{name}” means", text) for name, text in outcomes[:_MOST_ASSUMPTIONS]),
    ]
    more = len(scenarios) + len(outcomes) - len(shown)
    if data.fixed:
        shown.append(("fixed", settings_text(data.fixed)))
    if more:
        shown.append(("and", f"{more} more, under The question"))
    return shown


def _requirements(data: ReportData, numbers: Numbers) -> str:
    every = list(map(numbers.requirement, data.question.constraints))
    rest = every[_MOST_REQUIREMENTS:]
    return listing([*every[:_MOST_REQUIREMENTS], f"{len(rest)} more requirements"] if rest[1:] else every)


def _formula(data: ReportData, name: str) -> str:
    """How an objective follows from the design, unless it is a parameter under its own name."""
    text = next(o.expression.shown for o in data.question.objectives if o.name == name)
    return "" if text == name else f"= {one_line(text)}"


def _cost_tiles(data: ReportData, objectives: Mapping[str, float]) -> list[Tile]:
    exactly = [o.name for o in data.question.objectives if not o.simulated]
    return [Tile(label(name), number(objectives[name]), _formula(data, name)) for name in exactly]


def _limits(kind: str) -> str:
    return f"Under each estimate: the {kind}, for simulation error alone."


def _estimate_tiles(data: ReportData, numbers: Numbers, estimates: dict[str, Estimate]) -> list[Tile]:
    question, tiles = data.question, []
    bounds = {c.name: f"; must be {numbers.bound(c)}" for c in question.constraints}
    bounds |= {c.name: f"; the target is {numbers.value(c.name, c.threshold)}" for c in question.targets}
    for name, found in estimates.items():
        estimate, limits = numbers.parts(name, found)
        tiles.append(Tile(label(name) + at_its_worst(found), estimate, limits + bounds.get(name, "")))
    return tiles


def _failures(share: float | None) -> list[Tile]:
    return [Tile("failures", share_text(share), "of this design's replicates")] if share else []


def search(data: ReportData, numbers: Numbers) -> Headline:
    question, designs = data.question, data.answer.designs
    asked = _requirements(data, numbers)
    if chosen := data.chosen:
        tiles = _cost_tiles(data, chosen["objectives"])
        note = f": “{choice_note(chosen)}”" if choice_note(chosen) else "."
        aim = f"The aim was to {aims(question)}, with {asked}."
        sentences = [
            f"It must have {asked}." if chosen["earlier_aim"] else aim,
            chosen_promise(data, chosen),
            *tested_lines(tested_in(chosen["constraints"])),
            *choice_story(chosen),
            f"Chosen by {chosen['author']} on {chosen['created'][:10]}{note}",
        ]
        return Headline(
            f"The chosen design is {settings_text(rounded(free_values(question, chosen['design'])))}",
            " ".join(sentences),
            (
                *tiles,
                *_estimate_tiles(data, numbers, chosen_estimates(chosen)),
                *_failures(chosen.get("failure_share")),
            ),
            _limits("limits from that test, which allow for every look at the data"),
        )
    if not designs:
        return _no_design(data, numbers)
    if len(designs) == 1:
        (only,) = designs
        tiles = _cost_tiles(data, only.objectives)
        tiles += _estimate_tiles(data, numbers, {**only.intervals, **only.constraints})
        tiles += _failures(failure_share(data.answer, only))
        return Headline(
            f"The best design found is {settings_text(rounded(free_values(question, only.design)))}",
            f"The aim was to {aims(question)}{f', with {asked}' if asked else ''}. {promise(data.solution)}",
            tuple(tiles),
            _limits(interval_kind(question)) if only.intervals or only.constraints else "",
        )
    tiles = []
    for o in question.objectives:
        values = [design.objectives[o.name] for design in designs]
        ends = (float(f"{end:.3g}") if o.simulated else end for end in (min(values), max(values)))
        span = " to ".join(dict.fromkeys(numbers.value(o.name, end) for end in ends))
        remarks = (_formula(data, o.name), f"{'higher' if o.maximize else 'lower'} is better")
        tiles.append(Tile(label(o.name), span, "; ".join(filter(None, remarks))))
    for c in question.simulated_constraints:
        tiles.append(Tile(label(c.name), numbers.bound(c), "required"))
    return Headline(
        f"There are {len(designs)} designs to choose from",
        f"Each strikes its own balance between {listing(label(o.name) for o in question.objectives)}, and none is "
        f"better than another in every way. {f'All were required to have {asked}. ' if asked else ''}"
        + promise(data.solution),
        tuple(tiles),
    )


def _no_design(data: ReportData, numbers: Numbers) -> Headline:
    asked = _requirements(data, numbers)
    opening = f"The study asked for {asked}. " if asked else ""
    best = data.answer.details.get("best")
    tiles = []
    if best:
        estimates = {name: Estimate.from_json(entry) for name, entry in best["constraints"].items()}
        tiles = [Tile("closest design", settings_text(rounded(free_values(data.question, best["design"]))))]
        tiles += _estimate_tiles(data, numbers, estimates)
    limits = _limits(interval_kind(data.question)) if tiles[1:] else ""
    if data.answer.status == "unreachable":
        text = (
            "Within the ranges searched, the evidence rules that out. A range or a requirement has to change."
        )
        return Headline("No design meets the requirements", opening + text, tuple(tiles), limits)
    text = "The simulations so far can neither certify a design nor rule them all out."
    return Headline("No design can be recommended yet", opening + text, tuple(tiles), limits)


def calibration(data: ReportData, numbers: Numbers) -> Headline:
    question, answer = data.question, data.answer
    asked = f"The aim was to find values that make {listing(map(numbers.requirement, question.targets))}."
    if not answer.designs:
        title = (
            "No values in the ranges hit the targets"
            if answer.status == "unreachable"
            else "No values found yet"
        )
        return Headline(title, asked)
    (found,) = answer.designs
    values, errors = free_values(question, found.design), answer.details.get("standard_errors", {})
    tiles = [
        Tile(name, exact(value), f"standard error {errors[name]:.2g}" if errors.get(name) else "")
        for name, value in values.items()
    ]
    opening = "The calibration gives" if answer.status == "solved" else "Not yet settled: the best values are"
    return Headline(
        f"{opening} {settings_text(rounded(values))}",
        asked + (" They were then checked on fresh replicates." if found.constraints else ""),
        (*tiles, *_estimate_tiles(data, numbers, dict(found.constraints))),
        _limits(interval_kind(question)) if found.constraints else "",
    )


def emulator(data: ReportData, numbers: Numbers) -> Headline:
    details, question = data.answer.details, data.question
    names = listing(label(quantity.name) for quantity in question.quantities)
    tiles = [
        Tile(
            f"largest error of {label(name)}",
            f"±{numbers.value(name, float(format(found['error_bound'], '.2g')))}",
            f"at {percent(question.confidence)} confidence; the tolerance is {numbers.value(name, found['tolerance'])}",
        )
        for name, found in details.get("quantities", {}).items()
        if found.get("error_bound") is not None
    ]
    tiles.append(Tile("designs simulated", number(details.get("points", 0))))
    solved = data.answer.status == "solved"
    return Headline(
        f"The emulator of {names} {'has converged' if solved else 'has not yet converged'}",
        f"An emulator is a quick stand-in for the simulator. It predicts {names} at any design in the region, "
        "with a statement of its own error.",
        tuple(tiles),
    )


def estimates(data: ReportData, numbers: Numbers) -> Headline:
    answer = data.answer
    used = counted(answer.details.get("replicates_used", 0), "replicate")
    solved = answer.status == "solved"
    if cells := assessed.answer_cells(answer, data.question.kind):
        varied = listing(assessed.inputs_of(cells)[0])
        names = listing(label(quantity.name) for quantity in data.question.quantities)
        return Headline(
            f"Operating characteristics in {counted(len(cells), 'cell')}{'' if solved else ', not yet finished'}",
            f"The table gives {names}{f', by {varied}' if varied else ''}. Each figure has its Monte Carlo standard "
            "error, which reflects simulation error alone.",
        )
    tiles = _estimate_tiles(data, numbers, dict(answer.designs[0].constraints) if answer.designs else {})
    interval = f"a {percent(data.question.confidence)} interval, which reflects simulation error alone"
    if data.question.options.get("replicates"):
        title = f"Estimates from {used}{'' if solved else ', fewer than were asked for'}"
        return Headline(
            title, f"The inputs and the count were fixed. Each estimate has {interval}.", tuple(tiles)
        )
    ending = (
        "Replicates were added until every quantity met its rule."
        if solved
        else "The replicates ended before every quantity met its rule, so the precision asked for is not reached."
    )
    return Headline(
        f"{used} met the stopping rule" if solved else f"The stopping rule is not met after {used}",
        f"The inputs were held fixed. {ending} Each estimate has {interval}.",
        tuple(tiles),
    )
