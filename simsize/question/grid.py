"""Assumptions that have several values: what a question may ask of them, and the cells of an [estimate] table."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from simsize import limits
from simsize.errors import InputError
from simsize.question.definition import Design, Parameter, Question, Scenario, Setting, Value
from simsize.question.kinds import KINDS
from simsize.question.values import digest

MARGIN = 0.02
CELL_BUDGET = 100_000  # by default, for each design and scenario of a table that stops by rule


def check_varying(question: Question) -> None:
    """Refuse too many varying assumptions or cells, and a method that takes only one value of each."""
    for scenario in used_scenarios(question):
        place, names = f"scenarios.{scenario.name}", [parameter.name for parameter in scenario.varying]
        stepless = [parameter.name for parameter in scenario.varying if math.isinf(parameter.size)]
        if question.kind == "estimate" and stepless:
            raise InputError(
                f"{place}.{stepless[0]}: a table needs a list of values. Add a step, or write choices. To draw it "
                'for each replicate, add distribution = "uniform".'
            )
        if question.kind == "search":
            if len(names) > limits.VARYING:
                raise InputError(
                    f"{place}: {', '.join(names)} all vary, and a search finds the worst case over at most "
                    f"{limits.VARYING}. Fix some of them, or tie them to the others with equals."
                )
            grid = math.prod(p.size for p in scenario.varying if p.name not in stepless)
            limits.at_most(int(grid), limits.CELLS, f"Combinations of values in {place}")
        if names and question.method not in ("adaptive", "estimate"):
            others = ' Or use method = "adaptive", which finds the worst case.'
            raise InputError(
                f"{place}.{names[0]} has several values, and {question.method} takes only one. Fix it, or give "
                f"each value a scenario of its own.{others if question.kind == 'search' else ''}"
            )
    if question.kind == "estimate":
        listed = [p for p in question.parameters if p.choices or p.step] + [*table_axes(question).values()]
        limits.at_most(int(math.prod(p.size for p in listed)), limits.CELLS, "Cells in the table")


def table_axes(question: Question) -> dict[str, Parameter]:
    """The assumptions that vary in a table, by the name that its cells give them.

    If all the scenarios that have a name list the same values, they vary together. Otherwise it is `scenario.name`.
    """
    scenarios = sorted(used_scenarios(question), key=question.scenarios.index)
    axes = {}
    for scenario in scenarios:
        for p in scenario.varying:
            shared = all(s.values[p.name] == scenario.values[p.name] for s in scenarios if p.name in s.values)
            axes[p.name if shared else f"{scenario.name}.{p.name}"] = p
    return axes


@dataclass(frozen=True)
class GridCell:
    """`assumptions` has the values that vary, by the table's names. `settings` has them by scenario."""

    design: Design
    assumptions: Mapping[str, Value]
    settings: Mapping[str, Setting]


def is_table(question: Question) -> bool:
    """Whether an [estimate] question lets a design parameter or an assumption vary."""
    has_several_designs = any(parameter.size > 1 for parameter in question.parameters)
    return question.kind == "estimate" and (has_several_designs or bool(table_axes(question)))


def designs_in(question: Question) -> list[Design]:
    """Every listed design that meets the constraints, with the last parameter varying fastest."""
    for parameter in question.parameters:
        if parameter.low < parameter.high and not parameter.step:
            raise InputError(
                f"design.{parameter.name}: [estimate] works at fixed inputs. Give it one value, or for a table "
                "a step or choices."
            )
    names, levels = [p.name for p in question.parameters], [p.levels() for p in question.parameters]
    designs = [question.design(dict(zip(names, row, strict=True))) for row in itertools.product(*levels)]
    admitted = question.admits(question.columns(designs))
    if not admitted.any():
        broken = next(c for c in question.constraints if not c.holds(designs[0]))
        which = "the design breaks" if len(designs) == 1 else "no design is left, and the first breaks"
        raise InputError(f'constraints.{broken.name}: {which} "{broken.text}". Change one.')
    return list(itertools.compress(designs, admitted))


def cells_of(question: Question, designs: list[Design] | None = None) -> list[GridCell]:
    """The cells of some designs, by default the question's, design by design."""
    axes, columns = table_axes(question), []
    for row in itertools.product(*(parameter.levels() for parameter in axes.values())):
        values = dict(zip(axes, row, strict=True))
        settings = {
            s.name: {p.name: values[p.name if p.name in axes else f"{s.name}.{p.name}"] for p in s.varying}
            for s in used_scenarios(question)
        }
        columns.append((values, settings))
    return [GridCell(design, *column) for design in designs or designs_in(question) for column in columns]


def used_scenarios(question: Question) -> list[Scenario]:
    return [question.scenario(name) for name in dict.fromkeys(term.scenario for term in question.terms)]


def distinct_values(scenarios: list[Scenario]) -> list[tuple[str, Mapping[str, Any]]]:
    """Each set of values that some scenarios give a simulator, with the name of one that has it."""
    every = ((s.name, s.at(setting)) for s in scenarios for setting in s.settings())
    return list({digest(values): (name, values) for name, values in every}.values())


def points_in(question: Question) -> int:
    """The number of distinct inputs that an [estimate] question simulates."""
    return len(designs_in(question)) * len(distinct_values(used_scenarios(question)))


def default_budget(question: Question) -> int:
    """The budget of a study file that has none. That of [estimate] grows with its table and its fixed count."""
    return max(KINDS[question.kind].budget or _search_budget(question), _needed(question))


def _search_budget(question: Question) -> int:
    """What leaves a margin of about MARGIN on the size. benchmarks/quality.md has the measurements.

    One size under one bound takes 10,000. A trade-off needs as much at a dozen places along it.
    """
    free = max(1, sum(parameter.size > 1 for parameter in question.parameters))
    bounds = max(1, len(question.simulated_constraints))
    places = max(1, 12 * (len(question.objectives) - 1))
    varying = max(len(scenario.varying) for scenario in used_scenarios(question))
    return 5_000 * (1 + free) * bounds * places * (1 + varying)


def margin_at(question: Question, budget: int) -> float:
    """The share by which a search's size is expected to exceed the smallest that would do."""
    return MARGIN * math.sqrt(_search_budget(question) / budget)


def grown_budget(budget: int, spent: int, old: Question, new: Question) -> int:
    """A default budget, with room for the cells of a revised question. One that was lowered stays as it is."""
    if not _needed(new) or budget < default_budget(old):
        return budget
    return max(budget, spent + _needed(new))


def _needed(question: Question) -> int:
    """The replicates that a table or a fixed count may take, and 0 for any other question."""
    count = question.options.get("replicates")
    if question.kind != "estimate" or not (count or is_table(question)):
        return 0
    return points_in(question) * int(float(count or CELL_BUDGET))
