"""How a study's inputs reach the arguments of an R function.

Most go by name. BOSSS passes the design and the hypothesis as two lists or vectors, and mlpwr may pass the
design as one vector. The form follows from the argument's default, or else from what the function does with it.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from simsize.errors import InputError
from simsize.simulators.base import Recipe, Signature

GROUPS = ("design", "hypothesis", "hypotheses")  # arguments that may hold several inputs

_LIST_ONLY = frozenset({"$", "with", "within", "list2env", "attach", "do.call"})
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
    """An argument of the function, as arguments.R describes it. `entries` are the names in its default."""

    name: str
    required: bool
    entries: tuple[str, ...]
    uses: frozenset[str]

    @property
    def members(self) -> list[str]:
        """The names that the function looks up in it."""
        return sorted(use[1:] for use in self.uses if use.startswith("$") and use != "$")


class Calling:
    """The inputs that a function takes, and the form in which it gets each."""

    def __init__(self, arguments: Sequence[Argument], recipe: Recipe, drew_at_load: bool) -> None:
        self._arguments = {argument.name: argument for argument in arguments}
        self._takes_any = "..." in self._arguments and "read" in self._arguments["..."].uses
        # The `form` and `members` of each argument that holds several inputs.
        self.groups: dict[str, dict[str, Any]] = {}
        given = {*recipe.parameters, *recipe.assumptions}
        for argument in arguments:
            if argument.name in given:
                continue
            if argument.name in GROUPS or self._is_design_vector(argument, recipe):
                self._group(
                    argument, recipe.assumptions if argument.name in GROUPS[1:] else recipe.parameters
                )
        plain = [a for a in arguments if a.name not in ("...", "replicates", *self.groups)]
        members = [name for group in self.groups.values() for name in group["members"]]
        by_position = [
            name for g in self.groups.values() if g["form"] in ("vector", "row") for name in g["members"]
        ]
        named = tuple(dict.fromkeys([*(argument.name for argument in plain), *members]))
        self._only_grouped = set(members) - set(self._arguments)
        self.signature = Signature(
            required=(*(argument.name for argument in plain if argument.required), *by_position),
            accepted=None if self._takes_any else named,
            vectorised="replicates" in self._arguments,
            named=named,
            drew_at_load=drew_at_load,
        )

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
            form, members = "list", argument.members if argument.uses & _LIST_ONLY == {"$"} else rest
        elif "[,]" in argument.uses:
            form, members = "row", rest
        else:
            form, members = "named" if argument.members else "vector", rest
        self.groups[argument.name] = {"form": form, "members": list(dict.fromkeys(members))}

    def loose(self, inputs: Sequence[str]) -> list[str]:
        """Those of the inputs that are passed under their own names."""
        loose = [name for name in inputs if name not in self._only_grouped]
        self._refuse_partial_matches(loose)
        return loose

    def _refuse_partial_matches(self, given: Sequence[str]) -> None:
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
                return (
                    f" ({name} is a list of rows. For a matrix, write {name} = {{ array = [[...], [...]] }}.)"
                )
        return ""


def _is_rows(value: Any) -> bool:
    """Whether a value is lists of numbers, all of one length."""
    if not isinstance(value, list) or not all(isinstance(row, list) for row in value):
        return False
    numbers = all(type(entry) in (int, float) for row in value for entry in row)
    return numbers and len({len(row) for row in value}) == 1 and bool(value[0])
