"""How a study's inputs reach the arguments of an R or a Python function.

Most go by name. BOSSS passes the design and the hypothesis as two lists or vectors, mlpwr may pass the design as one
vector, SimDesign passes one list of all settings, and paramtest a run number. An argument that the study does not
name gets what follows from its default, or else from what the function does with it.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

from simsize.errors import InputError
from simsize.simulators.base import Recipe, Signature

GROUPS = ("design", "hypothesis", "hypotheses")  # arguments that may hold several inputs

_LIST_ONLY = frozenset({"$", "with", "within", "list2env", "attach", "Attach", "do.call", "as.list"})
# A function that takes a list of rows apart, or converts it, gets an R list and not a matrix.
_AS_ROWS = re.compile(
    r"\[\[?|\$|for|unlist|do\.call|[lsvmr]apply|Map|Reduce|Filter|lengths?|seq_along|simplify2array|is\.list"
    r"|(as\.)?data\.frame|[rc]bind|matrix|array|p?map(_\w+)?|reduce|bind_(rows|cols)"
)
_AS_MATRIX = re.compile(
    r"\[,\]|[-+*/^]|%[*xo]%|chol|solve|eigen|svd|qr|det|diag|t|n(row|col)|dim|t?crossprod|kronecker|cov2cor|apply"
    r"|(row|col)(Sums|Means)|sum|sqrt|sweep|outer|(as|is)\.matrix|isSymmetric|(upper|lower)\.tri|.*mv[nrt].*|rWishart"
)


@dataclass(frozen=True)
class Argument:
    """An argument of the function. `entries` are the names in its default, and `uses` are as in arguments.R.

    `default` is None unless it is written out as a number or a truth value.
    """

    name: str
    required: bool
    entries: tuple[str, ...]
    uses: frozenset[str]
    default: bool | int | float | None = None

    @property
    def members(self) -> list[str]:
        """The names that the function looks up in it."""
        return sorted(use[1:] for use in self.uses if use.startswith("$") and use != "$")

    def holds_some_of(self, inputs: Sequence[str], must: bool) -> bool:
        """Whether the function looks up one of the inputs in it. If it `must` get them so, any use as a list does."""
        return bool(set(self.members) & set(inputs)) or (must and bool(self.uses & (_LIST_ONLY - {"$"})))


class Calling:
    """The inputs that a function takes, and the form in which it gets each."""

    def __init__(self, arguments: Sequence[Argument], recipe: Recipe, drew_at_load: bool) -> None:
        self._arguments = {argument.name: argument for argument in arguments}
        self._takes_any = "..." in self._arguments and "read" in self._arguments["..."].uses
        # The `form` and `members` of each argument that holds several inputs.
        self.groups: dict[str, dict[str, Any]] = {}
        given = {*recipe.parameters, *recipe.assumptions}
        unnamed = [argument for argument in arguments if argument.name not in (*given, "...", "replicates")]
        # Such as a run number. R never evaluates it, and Python gives it None.
        self.unread = [a.name for a in unnamed if given and a.required and "read" not in a.uses]
        unnamed = [argument for argument in unnamed if argument.name not in self.unread]
        for argument, inputs in self._holders(unnamed, recipe):
            self._group(argument, inputs)
        plain = [a for a in arguments if a.name not in ("...", "replicates", *self.groups, *self.unread)]
        members = [name for group in self.groups.values() for name in group["members"]]
        vectors = {name: g["members"] for name, g in self.groups.items() if g["form"] in ("vector", "row")}
        named = tuple(dict.fromkeys([*(argument.name for argument in plain), *members]))
        self._only_grouped = set(members) - set(self._arguments)
        self.signature = Signature(
            required=(*(argument.name for argument in plain if argument.required), *chain(*vectors.values())),
            accepted=None if self._takes_any else named,
            vectorised="replicates" in self._arguments,
            named=named,
            drew_at_load=drew_at_load,
            # One that the function never reads assumes nothing.
            defaults={a.name: a.default for a in plain if a.default is not None and "read" in a.uses},
            vectors=vectors,
        )

    def _holders(
        self, unnamed: Sequence[Argument], recipe: Recipe
    ) -> Iterator[tuple[Argument, Sequence[str]]]:
        """The arguments that hold several inputs, each with the inputs that it may hold."""
        everything = (*recipe.parameters, *recipe.assumptions)
        needy = [argument for argument in unnamed if argument.required]
        takes_no_design = not self._arguments.keys() & set(recipe.parameters)
        is_pair = len(needy) == 2 and takes_no_design and not {a.name for a in needy} & set(GROUPS)
        if is_pair and all(argument.uses & {"[", "[[", *_LIST_ONLY} for argument in needy):
            for argument, inputs in zip(needy, (recipe.parameters, recipe.assumptions), strict=True):
                yield argument, everything if argument.members else inputs
            return
        for argument in unnamed:
            if argument.name in GROUPS:
                yield argument, recipe.parameters if argument.name == "design" else recipe.assumptions
            elif argument.name == "settings" and argument.required:
                yield replace(argument, uses=argument.uses | {"with"}), everything
            elif needy == [argument] and argument.holds_some_of(everything, takes_no_design):
                yield argument, everything
            elif self._is_design_vector(argument, recipe):
                yield argument, recipe.parameters

    def _is_design_vector(self, argument: Argument, recipe: Recipe) -> bool:
        """Whether this is the `x` of mlpwr's `function(x)`, and not an input that the study file misspells."""
        first = argument.name == next(iter(self._arguments)) and argument.required and not self._takes_any
        indexed = len(recipe.parameters) > 1 and bool(argument.uses & {"[", "[["})
        unnamed = not self._arguments.keys() & set(recipe.parameters)
        return first and unnamed and (argument.name == "x" or indexed)

    def _group(self, argument: Argument, inputs: Sequence[str]) -> None:
        rest = [name for name in inputs if name not in self._arguments]
        if argument.entries:
            form, members = "default", [*argument.entries, *argument.members]
        elif not (rest and argument.required):
            return
        elif argument.uses & _LIST_ONLY:
            only_by_name = argument.uses & {*_LIST_ONLY, "passed"} == {"$"}
            form, members = "list", argument.members if only_by_name else rest
        elif "passed" in argument.uses and "[" not in argument.uses:
            form, members = "list", rest
        elif "[,]" in argument.uses:
            form, members = "row", rest
        else:
            form, members = "named" if argument.members else "vector", rest
        self.groups[argument.name] = {"form": form, "members": list(dict.fromkeys(members))}

    def loose(self, inputs: Sequence[str]) -> list[str]:
        """Those of the inputs that are passed under their own names."""
        return [name for name in inputs if name not in self._only_grouped]

    def refuse_partial_matches(self, given: Sequence[str]) -> None:
        """R would give a value named `n`, meant for `...`, to an earlier argument named `nsim`."""
        formals = list(self._arguments)
        for formal in formals[: formals.index("...")] if self._takes_any else ():
            for name in sorted(set(given) - set(formals)):
                if formal not in (*given, *self.groups) and formal.startswith(name):
                    raise InputError(
                        f"R would pass '{name}' to the simulator's argument '{formal}', which starts with it. "
                        f"Add '{name}' to the function's arguments."
                    )

    def shaped(self, inputs: Mapping[str, Any]) -> dict[str, Any]:
        """The inputs, with each list of rows as an array if the function uses it as a matrix."""
        return {
            name: {"array": value} if _is_rows(value) and self._wants_matrix(name) else value
            for name, value in inputs.items()
        }

    def _wants_matrix(self, name: str) -> bool:
        if name in self._only_grouped:
            return True
        return not self._is_used(name, _AS_ROWS) and self._is_used(name, _AS_MATRIX)

    def _is_used(self, name: str, how: re.Pattern[str]) -> bool:
        return name in self._arguments and any(map(how.fullmatch, self._arguments[name].uses))

    def advice(self, inputs: Mapping[str, Any]) -> str:
        """What to add to an error's message if an input may have been meant as a matrix."""
        for name, value in inputs.items():
            if _is_rows(value) and not self._is_used(name, _AS_ROWS):
                form = "{ array = [[...], [...]] }"
                return f" ({name} is a list of rows. For a matrix, write {name} = {form}.)"
        return ""


def _is_rows(value: Any) -> bool:
    """Whether a value is lists of numbers, all of one length."""
    if not isinstance(value, list) or not all(isinstance(row, list) for row in value):
        return False
    numbers = all(type(entry) in (int, float) for row in value for entry in row)
    return numbers and len({len(row) for row in value}) == 1 and bool(value[0])
