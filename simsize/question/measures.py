"""Reading a study file's expressions into outcomes, objectives and constraints, and warning of likely slips."""

import graphlib
import itertools
import math
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from simsize import limits
from simsize.errors import InputError, suggest, warn
from simsize.question import expressions
from simsize.question.definition import Constraint, Objective, Parameter, Quantity, Question, Scenario, Term
from simsize.question.expressions import Call, Constant, Expression, Name, Node, call, parse, walk, write
from simsize.question.statistics import Statistic, counted

_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "==", "!=": "!="}
_TRIALS = 256  # random settings at which the direction of each mean is tried
_warned: set[str] = set()


class Mistakes(list[str]):
    """Gathers what is wrong with a study, so that its author hears of it all at once."""

    @contextmanager
    def noted(self, place: str = "") -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.append(f"{place}: {error}" if place else str(error))

    def refuse(self) -> None:
        texts = list(dict.fromkeys(self))
        if len(texts) > 1:
            raise InputError("\n- ".join([f"There are {len(texts)} mistakes.", *texts]))
        if texts:
            raise InputError(texts[0])


def read_outcomes(texts: Mapping[str, str], mistakes: Mistakes) -> dict[str, Expression]:
    """Definitions, each after those that it uses. A definition's own name in it is the returned value."""
    parsed = {}
    for name, text in texts.items():
        parsed[name] = Expression.per_replicate("p < 1")  # stands in for one with a mistake
        with mistakes.noted(f"outcomes.{name}"):
            parsed[name] = Expression.per_replicate(text)
    uses = {name: [used for used in parsed[name].names if used in parsed and used != name] for name in parsed}
    try:
        return {name: parsed[name] for name in graphlib.TopologicalSorter(uses).static_order()}
    except graphlib.CycleError as error:
        mistakes.append(f"outcomes: {' -> '.join(error.args[1])} is a circle. Break it.")
        return parsed


def split_comparison(tree: Node) -> tuple[Node, str, float] | None:
    """`measure, operator, threshold` when the tree compares something with a plain number."""
    if not (isinstance(tree, Call) and tree.function in expressions.COMPARISONS):
        return None
    left, right = tree.arguments
    for measure, operator, bound in ((left, tree.function, right), (right, _MIRRORED[tree.function], left)):
        leaves = (node for node in walk(bound) if not isinstance(node, Call))
        if all(isinstance(leaf, Constant) and not isinstance(leaf.value, str) for leaf in leaves):
            return measure, operator, float(Expression.of(bound).evaluate({}))
    return None


@dataclass(frozen=True)
class ExpressionReader:
    """Reads expressions in which a name is a design parameter, or `scenario.outcome`."""

    parameters: Sequence[Parameter]
    scenarios: Sequence[Scenario]
    outcomes: dict[str, Expression]  # it gains those that summaries such as sd() need
    _objectives: dict[str, Node] = field(default_factory=dict)  # as the user wrote them

    def _of_means(self, tree: Node) -> Expression:
        """The user's text, with a tree in which every summary is a mean."""
        return Expression(write(tree), self._compiled(tree))

    def objective(self, name: str, text: str, maximize: bool) -> Objective:
        self._objectives[name] = Constant(1.0)  # so that a mistake here is not repeated by a cap on it
        tree = parse(text)
        expression = self._of_means(tree)
        if not expression.names:
            raise InputError(f'"{text}" is a constant. An objective has to depend on the design.')
        terms = self._terms(expression, 1 if maximize else -1)
        self._objectives[name] = tree
        return Objective(name, expression, terms, maximize)

    def quantity(self, name: str, entry: Any) -> Quantity:
        settings = dict(entry) if isinstance(entry, Mapping) else {"of": entry}
        text = settings.pop("of", None)
        expression = self._of_means(parse(text)) if isinstance(text, str) else None
        if expression is None or not (terms := self._terms(expression, 0)):
            raise InputError('say which mean it is, as in { of = "alternative.reject" }.')
        return Quantity(name, expression, terms, settings)

    def described(self, name: str, text: str) -> Quantity:
        if Expression.parse(text).is_yes_no:
            remedy = 'Leave out the comparison: "null.reject".'
            raise InputError(f"it is estimated, and bound by nothing. {remedy}")
        return self.quantity(name, text)

    def bound(self, name: str, text: str) -> Constraint:
        constraint = self.constraint(name, text)
        if constraint.simulated and not constraint.sign:
            raise InputError(f"simulation cannot show {constraint.operator}. Use >= or <=, or [calibrate].")
        return constraint

    def target(self, name: str, text: str) -> Constraint:
        constraint = self.constraint(name, text)
        if not (constraint.simulated and constraint.operator == "=="):
            raise InputError('a target sets a mean to a number, as in "population.prevalence == 0.1".')
        return constraint

    def constraint(self, name: str, text: str) -> Constraint:
        """An objective's name may stand for its expression, so that `cost <= 5000` caps it."""
        taken = {parameter.name for parameter in self.parameters}
        aliases = {alias: tree for alias, tree in self._objectives.items() if alias not in taken}
        expanded = expressions.substitute(parse(text), aliases)
        size = sum(1 for _ in itertools.islice(walk(expanded), limits.EXPRESSION_LENGTH + 1))
        limits.at_most(size, limits.EXPRESSION_LENGTH, "Terms in it, with its objectives written out")
        whole = Expression.of(expanded)
        simulated = bool(self._terms(self._of_means(expanded), 0))
        if not whole.is_yes_no:
            raise InputError(f'"{text}" compares nothing. Write it as in "alternative.reject >= 0.9".')
        # Among design parameters, == may compare strings.
        of_numbers = expressions.COMPARISONS if simulated else ("<", "<=", ">", ">=")
        if parts := split_comparison(whole.tree):
            tree, operator, threshold = parts
        elif isinstance(whole.tree, Call) and whole.tree.function in of_numbers:
            tree, operator, threshold = call("-", *whole.tree.arguments), whole.tree.function, 0.0
        elif simulated:
            raise InputError(f'"{text}" joins conditions on simulated means. Give each its own constraint.')
        else:
            tree, operator, threshold = whole.tree, "==", 1.0
        if not math.isfinite(threshold):
            raise InputError(f'the threshold of "{text}" is not a finite number. Check its arithmetic.')
        expression = self._of_means(tree)
        terms = self._terms(expression, {">": 1, "<": -1}.get(operator[0], 0))
        constraint = Constraint(name, expression, terms, operator, threshold, text)
        if constraint.is_one_mean and (definition := self.outcomes.get(terms[0].outcome)):
            check_threshold(constraint, definition.is_yes_no)
            if constraint.sign and isinstance(definition, Statistic) and definition.function == "quantile":
                self._define(counted(constraint, definition))
        return constraint

    def _compiled(self, node: Node) -> Node:
        """The tree, with each summary as the mean of an outcome that this adds."""
        if not isinstance(node, Call):
            return node
        if node.function not in expressions.SUMMARIES:
            return call(node.function, *map(self._compiled, node.arguments))
        scenario, given = self._scenario_of(node), node.arguments
        source = self._outcome_of(given[0], scenario)
        if node.function == "sd":
            name = f"variance({source})"
            self.outcomes[name] = Statistic(name, Call("sd", (Name(source),)), "sd", source)
            return call("sqrt", call("max", Name(f"{scenario.name}.{name}"), Constant(0.0)))
        if node.function == "mean_if":
            condition = self._outcome_of(given[1], scenario)
            name, tree = f"mean_if({source}, {condition})", Call("mean_if", (Name(source), Name(condition)))
            self.outcomes[name] = Statistic(name, tree, "mean_if", source, condition=condition)
        else:
            level = 0.5 if node.function == "median" else _level(given[1])
            name, tree = f"quantile({source}, {level!r})", Call("quantile", (Name(source), Constant(level)))
            self.outcomes[name] = Statistic(name, tree, "quantile", source, level=level)
        return Name(f"{scenario.name}.{name}")

    def _simulated_names(self, tree: Node) -> list[str]:
        parameters = {parameter.name for parameter in self.parameters}
        return [node.name for node in walk(tree) if isinstance(node, Name) and node.name not in parameters]

    def _scenario_of(self, summary: Call) -> Scenario:
        text, example, used = write(summary), self.scenarios[0].name, set()
        functions = [node.function for node in walk(summary) if isinstance(node, Call)]
        if any(function in expressions.SUMMARIES for function in functions[1:]):
            raise InputError(f"{text} has one summary inside another. Define the inner value in [outcomes].")
        for name in self._simulated_names(summary):
            if "." not in name:
                raise InputError(f"in {text}, name the scenario too: {example}.{name}.")
            used.add(self._mean(name)[0])
        if len(used) != 1:
            raise InputError(f"{text} should summarise the outcomes of one scenario, as in sd({example}.b).")
        return next(scenario for scenario in self.scenarios if scenario.name in used)

    def _outcome_of(self, argument: Node, scenario: Scenario) -> str:
        """The name of the outcome that a summary's argument is. An expression or an input gets a definition."""
        bare = {name: Name(name.partition(".")[2]) for name in self._simulated_names(argument)}
        tree = expressions.substitute(argument, bare)
        if isinstance(tree, Name) and self._simulated_names(tree) and tree.name not in scenario.values:
            return tree.name
        return self._define(tree)

    def _define(self, tree: Node) -> str:
        self.outcomes[name := f"({write(tree)})"] = Expression.of(tree)
        return name

    def _terms(self, expression: Expression, sign: int) -> tuple[Term, ...]:
        """The means in an expression. `sign` is 1 if the expression should be high, -1 if low."""
        rng = np.random.default_rng(0)
        values = {p.name: _spread(p, rng) for p in self.parameters if p.name in expression.names}
        means = [self._mean(name) for name in expression.names if name not in values]
        values |= {".".join(mean): rng.uniform(0.01, 0.99, _TRIALS) for mean in means}
        base = expression.evaluate(values)
        terms = []
        for scenario, outcome in means:
            name = f"{scenario}.{outcome}"
            with np.errstate(invalid="ignore"):
                change = sign * (expression.evaluate(values | {name: values[name] + 0.005}) - base)
            terms.append(Term(scenario, outcome, int(np.any(change > 0)) - int(np.any(change < 0))))
        return tuple(terms)

    def _mean(self, name: str) -> tuple[str, str]:
        scenario, _, outcome = name.partition(".")
        scenarios = [entry.name for entry in self.scenarios]
        if outcome and scenario in scenarios:
            return scenario, outcome
        if outcome:
            raise InputError(f"there is no scenario '{scenario}'. {suggest(scenario, scenarios)}")
        if name in self.outcomes:
            raise InputError(f"'{name}' is an outcome, so name its scenario too: {scenarios[0]}.{name}.")
        if any(name in entry.values for entry in self.scenarios):
            remedy = "Write its number."
            raise InputError(f"'{name}' is a scenario value, which only [outcomes] may use. {remedy}")
        names = [parameter.name for parameter in self.parameters]
        remedy = f"{suggest(name, names)} A simulated mean is written {scenarios[0]}.{name}."
        raise InputError(f"'{name}' is not a design parameter. {remedy}")


def _level(node: Node) -> float:
    given = Expression.of(node)
    level = math.nan if given.names else float(f"{float(given.evaluate({})):.14g}")
    if not 0 < level < 1:
        form = f"{level / 100:g} or {level:g}%" if 1 < level < 100 else "it as in quantile(alt.n, 0.9)"
        cause = f"a quantile's level is a number between 0 and 1, and not {given.text}"
        raise InputError(f"{cause}. Write {form}.")
    return level


def _spread(parameter: Parameter, rng: np.random.Generator) -> Any:
    if parameter.choices:
        return rng.choice(np.array(parameter.choices), _TRIALS)
    return parameter.snap(rng.uniform(parameter.low, parameter.high, _TRIALS))


def check_threshold(constraint: Constraint, yes_no: bool) -> None:
    """Refuse a threshold that the mean of a binary outcome cannot take, such as 80 for 0.8."""
    threshold = constraint.threshold
    if yes_no and not 0 <= threshold <= 1:
        hint = f"Write {threshold / 100:g} or {threshold:g}%." if 1 < threshold <= 100 else "Correct it."
        raise InputError(
            f"{constraint.expression.text} is a probability, so it lies between 0 and 1, and its threshold "
            f"cannot be {threshold:g}. {hint}"
        )


def warn_of_oddities(question: Question, repeat: bool) -> None:
    """Give the warnings. One command builds a question several times, so without `repeat` each comes only once."""
    for message in (*_odd_strings(question), *_odd_ranges(question)):
        if repeat or message not in _warned:
            warn(message)
            _warned.add(message)


def _odd_ranges(question: Question) -> Iterator[str]:
    """Whole bounds make a whole parameter, and real bounds a real one. Either can be an accident."""
    from_r = "rpycall" in sys.modules or "rpytools" in sys.modules  # reticulate's own modules
    for p in (p for p in question.parameters if not p.choices and p.step is None and p.low < p.high):
        low, high = f"{p.low:.0f}", f"{p.high:.0f}"
        if p.integer and (p.size <= 3 or (p.low <= 0 and p.size <= 6)):
            yield (
                f"{p.name} takes only the values {', '.join(map(str, p.levels()))}, since its bounds are whole "
                f"numbers. For the values between, write min = {low}.0, max = {high}.0. To keep these, add step = 1."
            )
        elif not p.integer and p.low % 1 == p.high % 1 == 0 and p.high - p.low > 5 and from_r:
            yield (
                f"{p.name} takes real values, such as {p.low + 0.5:g}, since R's numbers are doubles. "
                f"For whole numbers, write min = {low}L, max = {high}L."
            )


def _odd_strings(question: Question) -> Iterator[str]:
    """A number in quotes stays a string, and `test == 'wilcox'` is never true of the choice 'wilcoxon'."""
    texts = {p.name: [c for c in p.choices if isinstance(c, str)] for p in question.parameters}
    for scenario in question.scenarios:
        for name, value in scenario.values.items():
            if isinstance(value, str):
                texts.setdefault(name, []).append(value)
    for name, values in texts.items():
        if values and all(re.fullmatch(r"[-+]?[0-9]*[.,]?[0-9]+", value) for value in values):
            yield f'{name} is the string "{values[0]}". If it is a number, remove the quotes.'
    measures = (*question.objectives, *question.constraints)
    for expression in (*question.outcomes.values(), *(measure.expression for measure in measures)):
        for node in walk(expression.tree):
            match node:
                case Call(_, (Name(name), Constant(str(text))) | (Constant(str(text)), Name(name))):
                    if texts.get(name) and text not in texts[name]:
                        message = f"In \"{expression.text}\", {name} is never '{text}'."
                        yield f"{message} {suggest(text, texts[name])}"
