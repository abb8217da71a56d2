"""A study's answer, as users get it, and its wording."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any

from simsize.command_lines import command, design_text, once_recorded, without_advice
from simsize.errors import InputError, inputs_text
from simsize.question.kinds import KINDS, METHODS
from simsize.question.values import as_stored
from simsize.records import Answer
from simsize.views import assessed
from simsize.views.assessed import Assessed, Record, Records, codes_of, estimates_table, selection
from simsize.views.blocks import Block, Heading, Table, View, alerts, fact, note
from simsize.views.phrases import exact, percent, settings_text
from simsize.views.text import Json, cell_text, counted, interval_text, one_line, share_text

if TYPE_CHECKING:
    import pandas as pd

_MOST_DESIGNS = 15
_CELLS_PER_DESIGN = 4  # a table may show so many cells for each design that a set may
_CONSTRAINTS_ACROSS = 4
_RETURNED = "as the simulator returns it"
_BESIDE_A_CHOICE = 5  # designs of the search


@dataclass(frozen=True, repr=False)
class Result(Assessed):
    """A study's answer. It prints as a table, and its attributes are the fields of `--format json`.

    Attributes:
        study, revision, kind, method: The study's name, and the question that this answers.
        status: "solved", "unreachable" or "undecided".
        chosen: The design that `Study.choose` confirmed, for as long as that holds.
        cautions: Reasons to doubt the answer, each with a `code` and a `text`. Read them first.
        designs: Each has its `design`, its `objectives`, and an estimate with limits for each of its `constraints`.
            In a table, each is a cell, and also has `assumptions`, `replicates` and `converged`.
        confidence, guarantee: The level, and whether it holds for the whole "set", is "pointwise", or is "none". It
            is "none" also when a caution withdraws the confidence.
        requirements: The text of each constraint or target.
        assumptions, outcomes: Each scenario's values, and each outcome's definition, which is None if the simulator
            returns it.
        fixed: The design parameters that have only one value.
        has_simulator: False if the study answers from imported results alone.
        tag: If it was asked for by a tag: its `label`, `answer`, `author`, `note` and `created`.
        replicates, imported, failed: The evidence behind the answer.
        spent, budget, final: How far the search had come, and whether it had ended.
        notes, messages, details: Advice, the simulator's distinct failures and warnings, and the method's own
            figures.
        changes, dry_run: From `Study.revise`: what changed, and whether it went unrecorded.
        _present, _parameters, _objectives: Private: whether commands such as `choose` would act on this answer, and
            its design's names.

    Example:
        >>> result = study.results()
        >>> result.status, list(result.designs[0].design)
        ('solved', ['n'])
    """

    study: str
    revision: int
    status: str
    method: str
    replicates: int
    failed: int
    confidence: float
    guarantee: str
    designs: Records
    kind: str
    requirements: Record
    imported: int
    spent: int
    budget: int
    final: bool
    notes: list[str]
    messages: Records
    details: Record
    changes: list[str]
    dry_run: bool
    cautions: Records
    chosen: Record | None
    assumptions: Record
    outcomes: Record
    tag: Record | None
    fixed: Record
    has_simulator: bool
    _present: bool = field(default=True, compare=False)
    _parameters: tuple[str, ...] = field(default=(), compare=False)
    _objectives: tuple[str, ...] = field(default=(), compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "designs", _Designs(self))

    @classmethod
    def from_json(cls, record: Json) -> "Result":
        """Restore a result that another record holds, such as a status or a comparison.

        Args:
            record: The fields that `to_dict` gives.

        Returns:
            It prints as it did.

        Example:
            >>> result = simsize.Result.from_json(study.status().result)
        """
        values: dict[str, Any] = Record({name: record[name] for name in _FIELDS})
        for name in ("designs", "messages", "cautions"):  # which may be empty
            values[name] = Records(values[name])
        return cls(**values)

    def to_dict(self) -> dict[str, Any]:
        """Convert the result to plain JSON values.

        Returns:
            What `simsize results --format json` prints.

        Example:
            >>> "designs" in study.results().to_dict()
            True
        """
        return {name: as_stored(getattr(self, name)) for name in _FIELDS}

    def to_pandas(self) -> "pd.DataFrame":
        """Convert the designs to a data frame.

        Returns:
            A row for each design, the chosen one included, with the columns `chosen` and `cautions`. Its `attrs`
            hold the whole `cautions`, `chosen`, `assumptions` and `outcomes`.

        Raises:
            InputError: If pandas is not installed.

        Example:
            >>> frame = study.results().to_pandas().sort_values("power")
        """
        frame, plain = Records(self._standings()).to_pandas(), self.to_dict()
        frame.attrs.update({key: plain[key] for key in ("cautions", "chosen", "assumptions", "outcomes")})
        return frame

    def table(self) -> Records:
        """List the figures of an [estimate] study as a tidy table.

        Returns:
            A row for each cell and quantity: `design`, `assumptions`, `quantity`, `estimate`, its Monte Carlo error
            `se`, `low`, `high`, and the `replicates` behind it.

        Raises:
            InputError: If the study asks another kind of question.

        Example:
            >>> if result.kind == "estimate":
            ...     wide = result.table().to_pandas().pivot(index="n", columns="quantity", values="estimate")
        """
        if self.kind != "estimate":
            raise InputError("Only [estimate] makes a table of cells. For other designs, `verify` gives one.")
        if self.is_table:
            counts = [cell["replicates"] for cell in self.details["cells"]]
        else:
            counts = [{name: row["replicates"] for name, row in self.details["quantities"].items()}]
        return Records(assessed.tidy(self.designs, counts))

    @property
    def is_table(self) -> bool:
        """Whether its `designs` are the cells of a table."""
        return self.kind == "estimate" and "cells" in self.details

    def _standings(self) -> list[dict[str, Any]]:
        """A chosen design that the search did not report comes last, with the estimates of its own test."""
        codes, chosen, rows = codes_of(self.cautions), self.chosen, []
        for entry in self.designs:
            is_chosen = bool(chosen and entry["design"] == chosen["design"])
            rows.append({**entry, "chosen": is_chosen, "cautions": "; ".join(codes)})
        if chosen and not any(row["chosen"] for row in rows):
            shared = ("design", "objectives", "intervals", "failure_share")
            own = {key: chosen[key] for key in shared if key in chosen}
            own |= {"constraints": limits_of(chosen["constraints"]), "simulated": True, "chosen": True}
            rows.append(own | {"cautions": "; ".join(assessed.about_the_choice(codes))})
        return rows

    def rows(self) -> list[dict[str, Any]]:
        """List the records of the CSV.

        Returns:
            Each design, the chosen one included, with `chosen`, the codes of its `cautions`, a field
            `SCENARIO.NAME` for each assumption, and `definition.NAME` for each outcome.

        Example:
            >>> doubted = [row["design"] for row in study.results().rows() if row["cautions"]]
        """
        assumed = _assumed_columns(self)
        return [row | assumed for row in self._standings()]

    def _header(self) -> Sequence[str]:
        return [*self._parameters, "chosen", "cautions", *_assumed_columns(self)]

    def view(self, everything: bool = False) -> View:
        """Word the result, as the blocks that the terminal, a notebook and the dashboard lay out.

        Args:
            everything: Whether to show every design of a large set.

        Returns:
            Headings, alerts, tables and paragraphs.

        Example:
            >>> title = study.results().view()[0].text
        """
        return AnswerWording(self).view(None if everything else _MOST_DESIGNS)


class _Designs(Records):
    """An answer's designs. Their data frame is the answer's, so that it has their standing too."""

    def __init__(self, result: Result) -> None:
        self.extend(result.designs)
        self._result = result

    def to_pandas(self) -> "pd.DataFrame":
        return self._result.to_pandas()


_FIELDS = [each.name for each in fields(Result) if not each.name.startswith("_")]


def entries_of(answer: Answer) -> list[dict[str, Any]]:
    """An answer's designs as JSON. If any has had failures, each has its share of them.

    A cell of a table also has its count, and whether that was enough.
    """
    entries = []
    for candidate in answer.designs:
        entry: dict[str, Any] = {"design": candidate.design, "objectives": candidate.objectives}
        entry["constraints"] = {name: limits.as_json() for name, limits in candidate.constraints.items()}
        if candidate.intervals:
            entry["intervals"] = {name: limits.as_json() for name, limits in candidate.intervals.items()}
        if candidate.assumptions:
            entry["assumptions"] = candidate.assumptions
        entries.append(entry | {"simulated": bool(candidate.simulated)})
    for entry, share in zip(entries, answer.details.get("failure_shares", ()), strict=False):
        entry["failure_share"] = share
    for place, cell in enumerate(answer.details.get("cells", ())):
        counts = {"replicates": cell["replicates_used"], "converged": cell["converged"]}
        entries[place] = {"design": {}, "assumptions": {}} | entries[place] | counts
    return entries


def limits_of(estimates: Json) -> dict[str, Json]:
    """The JSON of some estimates, without what a check adds to each."""
    kept = ("estimate", "low", "high", "worst_at")
    return {name: {key: entry[key] for key in kept if key in entry} for name, entry in estimates.items()}


def _assumed_columns(result: Result) -> dict[str, Any]:
    assumed = {
        f"{scenario}.{name}": exact(value) if isinstance(value, Mapping | list) else value
        for scenario, values in result.assumptions.items()
        for name, value in values.items()
    }
    return assumed | {f"definition.{name}": text or _RETURNED for name, text in result.outcomes.items()}


class AnswerWording:
    def __init__(self, result: Result) -> None:
        self._result, self._codes = result, codes_of(result.cautions)
        self._optimises = KINDS[result.kind].entries == "objectives"
        self._count = counted(len(result.designs), "cell" if result.is_table else "design")

    def view(self, most: int | None) -> View:
        """With at most so many designs. A what-if leads with its own answer, and not with a choice."""
        result, is_what_if = self._result, self._result.dry_run and self._result.changes
        shown, tables = self._tables(_BESIDE_A_CHOICE if most and result.chosen and not is_what_if else most)
        choice = self._choice(result.chosen) if result.chosen else []
        cautions = alerts({**caution, "text": self._advice(caution["text"])} for caution in result.cautions)
        view: View = [self._heading(), *(fact(f"changed {change}") for change in result.changes)]
        view += [fact(f"{name}: {text}") for name, text in result.requirements.items()]
        if choice and shown and not is_what_if:
            tables[0] = replace(tables[0], caption="The search reported:")
        view += [*cautions, *tables, *choice] if is_what_if else [*choice, *cautions, *tables]
        view += [*self._assumed(), *self._remarks(shown), *self._details()]
        view += assessed.message_notes(result.messages)
        if result.failed and result.has_simulator:
            replay = command("replay", result.study)
            view.append(note(f"`{replay}` runs a failed replicate again.", "message"))
        return [*view, note(self._next_step(), "prompt")]

    def brief(self, name: str, most: int) -> View:
        """As one side of a comparison."""
        result, (shown, tables) = self._result, self._tables(most)
        evidence = counted(result.replicates + result.imported, "replicate")
        status = assessed.status_text(result.status, self._codes)
        view: View = [Heading(f"{status}, {self._count} from {evidence}.", name)]
        if result.tag and result.tag["note"]:
            view.append(fact(f"Note: {result.tag['note']}"))
        if result.chosen:
            view.append(fact(f"Chosen: {inputs_text(result.chosen['design'])}"))
        if not result.final:
            view.append(fact("The study had not ended."))
        view += [*alerts(result.cautions), *tables]
        return [*view, note(f"These are {shown} of them.")] if shown < len(result.designs) else view

    def _advice(self, text: str) -> str:
        return once_recorded(text) if self._result.dry_run else text

    def _heading(self) -> Heading:
        result, text = self._result, self._result.status
        revision = "dry run, nothing recorded" if result.dry_run else f"revision {result.revision}"
        if result.tag:
            revision = f"tag {result.tag['label']}, {revision}"
        if result.is_table or (self._optimises and result.designs):
            text += f", {self._count}"
        if not result.final:
            text += " so far"
        sound = result.status == "solved" and not assessed.withdraws_promise(self._codes)
        return Heading(assessed.status_text(text, self._codes), f"{result.study} ({revision})", sound=sound)

    def _tables(self, most: int | None) -> tuple[int, list[Table]]:
        """How many designs are shown, and their table. A lone design's many constraints run down a second one."""
        if self._result.is_table:
            cells = self._result.designs[: most and most * _CELLS_PER_DESIGN]
            return len(cells), [assessed.readable(cells)]
        entries = selection(self._result.designs, most)
        if len(entries) != 1 or len(entries[0]["constraints"]) <= _CONSTRAINTS_ACROSS:
            return len(entries), [estimates_table(entries, "Designs")]
        across = estimates_table([{"constraints": entries[0]["constraints"]}], "Constraints")
        rows = tuple(zip(across.columns, across.rows[0], strict=True))
        down = Table(across.name, ("quantity", "estimate"), rows, numeric=(False, False))
        return 1, [estimates_table([{**entries[0], "constraints": {}}], "Designs"), down]

    def _choice(self, chosen: Json) -> View:
        """The chosen design, and what its test showed."""
        intervals = chosen.get("intervals", {})  # a tag holds the choice as an earlier release gave it
        costs = {name: cost for name, cost in chosen["objectives"].items() if name not in intervals}
        exactly = {name: cost for name, cost in costs.items() if cost != chosen["design"].get(name)}
        title = f"Chosen: {inputs_text(chosen['design'])}" + (f" ({cell_text(exactly)})" if exactly else "")
        how = f" with {'' if chosen['exact'] else 'about '}{percent(chosen['confidence'])} confidence"
        if assessed.doubts_the_choice(self._codes):
            how = ", subject to the cautions,"
        evidence = counted(chosen["replicates"], "fresh replicate")
        lines = [f"Confirmed{how} on {evidence}: {_intervals(chosen['constraints'])}."]
        if others := {**chosen.get("described", {}), **intervals}:
            lines.append(f"Also estimated: {_intervals(others)}.")
        lines += [*assessed.remarks_in(others), *assessed.tested_lines(chosen["constraints"])]
        if share := chosen.get("failure_share"):
            lines.append(f"Of those replicates, {share_text(share)} failed.")
        lines += [*choice_story(chosen), signature("By", chosen)]
        return [Heading(title, level=2), *map(fact, lines)]

    def _assumed(self) -> View:
        result, lines = self._result, assumed_lines(self._result.assumptions)
        if result.fixed:
            lines.append(f"Fixed in the design: {settings_text(result.fixed)}")
        lines += [f"Outcome {name}: {one_line(text)}" for name, text in result.outcomes.items() if text]
        if returned := [name for name, text in result.outcomes.items() if not text]:
            lines.append(f"Outcome {', '.join(returned)}: {_RETURNED}")
        return [fact(line, "assumption") for line in lines]

    def _remarks(self, shown: int) -> Iterator[Block]:
        """What follows the table."""
        result = self._result
        if 0 < shown < len(result.designs):
            yield note(self._shortened(shown))
        if shown and result.is_table:
            yield note(assessed.KEY)
        evidence = counted(result.replicates, "replicate")
        evidence += f" and {result.imported:,} imported" if result.imported else ""
        origin = f"Reused {evidence} and simulated nothing" if result.changes else f"From {evidence}"
        summary = f"{origin}; {result.failed:,} failed." if result.failed else f"{origin}."
        if result.method != KINDS[result.kind].methods[0].name:
            summary += f" Method: {result.method}."
        if result.designs and self._optimises and result.requirements:
            claim = assessed.promise(result.guarantee, result.confidence, self._codes, len(result.designs))
            sides = " Limits in brackets are one-sided." if METHODS[result.method].one_sided else ""
            summary = f"{claim}{sides} {summary}"
        yield note(summary)
        if not result.final:
            yield note(unfinished_text(result))
        if result.tag:
            yield fact(signature("Tagged by", result.tag), "note")
        for text in result.notes:
            # Advice on how to go on searching is beside the point once a design is chosen.
            goes_on = without_advice(text, ("run", "choose")) != text
            if not (goes_on and result.chosen) or result.dry_run:
                yield note(self._advice(text))

    def _shortened(self, shown: int) -> str:
        result, again = self._result, "add --all"
        if result.tag or (result._present and not result.dry_run):
            tag = ("--tag", result.tag["label"]) if result.tag else ()
            again = f"`{command('results', result.study, *tag, '--all')}`"
        if result.is_table:
            return f"These are the first {shown} of {self._count}. For all of them: {again}."
        return f"These are {shown} of {self._count}, spread along the set. For all of them: {again}."

    def _next_step(self) -> str:
        """The command that usually comes next. There is none if it would act on another answer, or a note has one."""
        result = self._result
        is_current = result._present and result.final and not (result.dry_run or result.tag)
        if not is_current or not self._optimises or "set-aside" in self._codes:
            return ""
        if result.chosen:
            write = command("report", result.study, "-o", "protocol.docx")
            return f"Next, `{write}` writes the sample size section."
        texts = [*result.notes, *(caution["text"] for caution in result.cautions)]
        can_choose = result.has_simulator and result.designs and result.designs[0]["constraints"]
        if not can_choose or any("simsize choose" in text for text in texts):
            return ""
        if len(result.designs) == 1:
            choose = command("choose", result.study)
            return f"Next, `{choose}` proves this design, or the nearest safer one, on fresh replicates."
        example = design_text(result.designs[len(result.designs) // 2]["design"])
        choose = command("choose", result.study, "--design", example)
        return f"Next, pick a design and prove it on fresh replicates, as in `{choose}`."

    def _details(self) -> Iterator[Block]:
        """The simple ones. A certifying method's notes say in words what its details hold."""
        if METHODS[self._result.method].one_sided or self._result.is_table:
            return
        for name, value in self._result.details.items():
            parts = value.values() if isinstance(value, Mapping) else [value]
            if parts and not any(isinstance(part, Mapping | list | None) for part in parts):
                yield fact(f"{name.replace('_', ' ')}: {cell_text(value)}", "detail")


def _intervals(estimates: Json) -> str:
    return ", ".join(f"{name} {interval_text(entry)}" for name, entry in estimates.items())


def choice_story(chosen: Json, say: Callable[[Json], str] = inputs_text) -> list[str]:
    """The designs that the same call tested first, and the aim of the time, if the study now has another."""
    lines: list[str] = []
    for attempt in chosen.get("earlier_attempts", ()):
        why = f" (“{attempt['note']}”)" if attempt["note"] else ""
        outcome = "was refuted" if attempt["verdict"] == "refuted" else "was too close to call"
        order = "Then" if lines else "Before this design,"
        lines.append(f"{order} {say(attempt['design'])}{why} was tested, and {outcome}.")
    if aim := chosen.get("earlier_aim"):
        lines.append(
            f"The design was chosen for an earlier aim, which was to {aim}. Its test "
            "shows that it also meets the present requirements, but it may not be the best design for them."
        )
    return lines


def signature(verb: str, act: Json) -> str:
    """Who chose or tagged, when, and why, unless their note was about a design that was tested first."""
    why = "" if act.get("earlier_attempts") else act["note"]
    return f"{verb} {act['author']} on {act['created'][:10]}{': ' + why if why else '.'}"


def assumed_lines(scenarios: Json) -> list[str]:
    return [f"Assumed in {name}: {settings_text(values)}" for name, values in scenarios.items() if values]


def unfinished_text(result: Result) -> str:
    if result.spent >= result.budget:
        return "The study has not ended: replicates are still queued."
    return f"The study has not ended: {result.spent:,} of {result.budget:,} replicates are spent."
