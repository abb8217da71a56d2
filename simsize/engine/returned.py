"""Faults that show only in what a simulator returns. They stop a study before it answers wrongly."""

import re
from collections.abc import Iterable, Mapping

import numpy as np

from simsize.errors import InputError, SimulatorError, at, inputs_text, suggest
from simsize.evidence.history import is_allowed
from simsize.evidence.ledger import Message
from simsize.evidence.pooling import Summary, distinct
from simsize.question.definition import Question, Scenario
from simsize.question.expressions import Call, Expression, reached, readable, walk
from simsize.question.measures import check_threshold
from simsize.question.reading import P_VALUES
from simsize.records import IMPORTED
from simsize.store.pooled import Entry, Evidence

ENOUGH = 30  # replicates from which to conclude that an outcome is binary, or always fails
_P_VALUE = re.compile(
    r"(^|[._])p(v|val|value|values|adj)?([._\d]|$)|p[._ -]?val|^sig$|^value$|^pr\(", re.IGNORECASE
)


def p_value_among(names: Iterable[str]) -> str:
    """The one name that looks like a p-value's, other than an intercept's. Among several, only the user can pick."""
    like = [name for name in names if _P_VALUE.search(name) and not re.match(r"Intercept|const\.", name)]
    return like[0] if len(like) == 1 else "NAME"


def guesses_p(question: Question, scenario: Scenario, outcomes: Mapping[str, Summary]) -> bool:
    """Whether the `p` that is needed is only what a value without a name is called."""
    is_unnamed = "p" in outcomes and outcomes["p"] in (outcomes.get("value"), outcomes.get("value1"))
    return is_unnamed and "p" in question.returned_names(scenario)


def require_plain_p(outcomes: Mapping[str, Summary]) -> None:
    """Refuse to take a value without a name for the p-value, where that would be a guess."""
    if outcomes["p"].binary:
        name = "value" if "value" in outcomes else "value1"
        raise InputError(
            "The simulator returns a value without a name that is only ever 0 or 1, and so no p-value. In place of "
            f'alpha, say what a rejection is under [outcomes], as in reject = "{name} == 1".'
        )
    for name, seen in outcomes.items():
        is_later = re.fullmatch(r"value\d+", name) and name != "value1"
        if is_later and not seen.binary and 0 <= seen.minimum < seen.maximum <= 1:
            raise InputError(
                f"The simulator returns values without names, and {name} could be the p-value as well as value1. In "
                f'place of alpha, say which is under [outcomes], as in reject = "{name} < 0.05".'
            )


def explain(message: Message) -> str:
    """A failure, with where it came and the user's traceback."""
    inputs = inputs_text(message.design) or "its fixed inputs"
    where = f"replicate {message.replicate} at {inputs} in scenario {message.scenario}"
    cause = message.trace if message.message in message.trace else f"{message.trace}\n{message.message}"
    return f"The first was {where}:\n{cause.strip()}"


def require_returned(question: Question, scenario: Scenario, returned: Iterable[str]) -> None:
    """Refuse a question that needs a name which the simulator does not return."""
    names, written = list(returned), question.written_outcomes
    name = next((name for name in question.returned_names(scenario) if name not in names), None)
    if name is None:
        return
    users = [f"outcomes.{key}" for key, definition in written.items() if name in definition.names]
    users += [m.name for m in question.measures for t in m.terms if name in question.ingredients(t.outcome)]
    known = [*names, *written, *scenario.values, *(parameter.name for parameter in question.parameters)]
    hint = suggest(name, [other for other in known if other != name])
    remedy = hint if hint.endswith("?") else "Return it, or define it in [outcomes]."
    if name == "reject" and set(names) & set(P_VALUES):
        remedy = "Give the level of its test at the top of the study file, as in alpha = 0.05."
    elif name in ("reject", *P_VALUES) and any(map(_P_VALUE.search, {*names} - {*P_VALUES})):
        remedy = f'Pick the p-value, or its row of the table, in [outcomes]: reject = "{p_value_among(names)} < 0.05".'
    raise InputError(
        f"{users[0]} uses '{name}', but in scenario {scenario.name} the simulator returns only: "
        f"{', '.join(names) or 'nothing'}. {remedy}"
    )


def require_possible(question: Question, scenario: Scenario, outcomes: Mapping[str, Summary]) -> None:
    """Refuse a threshold such as 80 on a returned outcome that is only ever true or false."""
    for constraint in (*question.constraints, *question.targets):
        if constraint.is_one_mean and constraint.terms[0].scenario == scenario.name:
            seen = outcomes.get(constraint.terms[0].outcome, Summary())
            # Zeros alone might be a rare count, on which an upper limit of 5 makes sense.
            binary = seen.binary and seen.count >= ENOUGH and (seen.mean > 0 or constraint.sign >= 0)
            with at(constraint.name):
                check_threshold(constraint, binary)


def require_sensible_levels(question: Question, scenario: Scenario, outcomes: Mapping[str, Summary]) -> None:
    """Refuse a level that no p-value can miss, as in `p < 5`. A p-value is known by its name and its range."""
    inputs = {parameter.name: parameter.middle for parameter in question.parameters}
    inputs |= {name: v for name, v in scenario.at(scenario.middle).items() if isinstance(v, int | float)}
    named = {name: seen for name, seen in outcomes.items() if _P_VALUE.search(name) and name not in inputs}
    p_values = {name for name, seen in named.items() if seen.count and 0 <= seen.minimum <= seen.maximum <= 1}
    for name in reached(question.outcomes_in(scenario.name), question.outcomes) & question.outcomes.keys():
        whole = question.outcomes[name].tree
        for node in walk(whole):
            if not (isinstance(node, Call) and node.function in ("<", "<=", ">", ">=")):
                continue
            test = Expression(readable(node), node)
            tested = [used for used in test.names if used not in inputs]
            if not tested or not p_values.issuperset(tested):
                continue
            # In a rule of several parts, an input may set a level of 1 to turn one part off.
            top = 1.001 if node is not whole and len(tested) < len(test.names) else 1 - 1e-9
            *verdicts, beyond = test.evaluate(inputs | dict.fromkeys(tested, np.array([1e-300, top, 1e9])))
            if verdicts[0] == verdicts[1] != beyond:
                raise InputError(
                    f'outcomes.{name}: "{test.text}" is {"true" if verdicts[0] else "false"} for every p-value, since '
                    f"{tested[0]} lies between 0 and 1. For a level of 5%, write 0.05."
                )


def stop_on_failure(failure: Message) -> SimulatorError:
    return SimulatorError(
        f'A replicate failed, and on_failure is "stop". {explain(failure)}\nFix the simulator, or set on_failure '
        'to "count-against" or "drop". What was simulated is stored.'
    )


def check_evidence(question: Question, evidence: Evidence, exhausted: bool = False) -> None:
    """`exhausted` says that no more will be simulated, so that no untried design can still turn out to work."""
    for scenario in question.scenarios:
        entries = [entry for entry in evidence.entries if scenario.name in entry.scenarios]
        simulated = [entry for entry in entries if entry.point.stream != IMPORTED]
        outcomes = merged(entry.pool.outcomes for entry in simulated)
        needed = {term.outcome for term in question.terms if term.scenario == scenario.name}
        # A name that comes only in some replicates, as after an interim analysis, needs the chance to appear.
        enough = sum(entry.pool.replicates - entry.pool.failed for entry in simulated) >= ENOUGH
        if outcomes and (enough or not needed <= outcomes.keys()):
            require_returned(question, scenario, outcomes)
        require_possible(question, scenario, outcomes)
        imported = [entry.pool.outcomes for entry in entries if entry.point.stream == IMPORTED]
        require_sensible_levels(question, scenario, merged([outcomes, *imported]))
        _require_success(question, simulated, exhausted)
    for entry in evidence.entries if question.on_failure == "stop" else ():
        if entry.pool.failed and is_allowed(question, entry.point.design):
            raise stop_on_failure(entry.messages[0])


def merged(parts: Iterable[Mapping[str, Summary]]) -> dict[str, Summary]:
    outcomes: dict[str, Summary] = {}
    for part in parts:
        for name, summary in part.items():
            outcomes[name] = outcomes.get(name, Summary()).merge(summary)
    return outcomes


def _require_success(question: Question, entries: list[Entry], exhausted: bool) -> None:
    if any(entry.pool.failed < entry.pool.replicates for entry in entries):
        return
    # Only today's designs count, so that moving a range away from the trouble lets the study go on.
    inside = [entry for entry in entries if is_allowed(question, entry.point.design)]
    if (count := sum(entry.pool.replicates for entry in inside)) < ENOUGH:
        return
    large = {p.name: p.high - (p.high - p.low) / 8 for p in question.parameters if not p.choices}
    designs = [entry.point.design for entry in inside]
    large_tried = all(any(float(design[name]) >= large[name] for design in designs) for name in large)
    if exhausted or large_tried or question.kind != "search":
        raise SimulatorError(
            f"All {count:,} replicates in scenario {inside[0].point.scenario} failed. "
            f"{explain(distinct(message for entry in inside for message in entry.messages)[0])}\n"
            "If their host was at fault, `simsize discard STUDY --failed TEXT` sets them aside."
        )
