"""The kinds of question and the methods, each in one table. Nothing heavy is imported, so `status` stays quick.

A new kind or method is a row here and a folder under `methods/`.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from simsize.errors import InputError

DEFAULT_CONFIDENCE = 0.95


@dataclass(frozen=True)
class MethodFacts:
    """A method for a `kind` of question, in its `module` under `simsize.methods`. A kind's first is its default.

    `chose` and `judged` end the protocol's sentences on how a search chose designs and judged them. With
    `one_sided` each limit holds at the confidence on its own, so that the two are no 95% interval. `figure` is the
    name and title of the fit's chart. With `crossing` the fit is a curve near the point at which it crosses the
    target, and says nothing beyond its evidence.
    """

    name: str
    kind: str
    chose: str = ""
    judged: str = ""
    one_sided: bool = False
    figure: tuple[str, str] = ("surrogate", "The surrogate and its standard deviation")
    crossing: bool = False

    @property
    def module(self) -> str:
        return "ego.fixed" if self.name == "fixed" else self.name


@dataclass(frozen=True)
class Kind:
    """A kind of question.

    `entries` says what its tables in the study file hold. `budget` and `block` are defaults, where the kind has
    them. `set_keys` are the keys of an entry that `--set` can move: the first one in use, or else the first.

    Its report has the `title`. With `surfaces` the fit is evaluated over the design space. `forecasts` says how the
    predictions that are checked were made.
    """

    name: str
    entries: Literal["objectives", "targets", "quantities"]
    title: str
    budget: int | None = None
    block: int | None = None
    set_keys: tuple[str, ...] = ()
    surfaces: bool = False
    forecasts: str = "Each prediction was made before its replicates were run."

    @property
    def tables(self) -> tuple[str, ...]:
        return ("minimize", "maximize") if self.entries == "objectives" else (self.name,)

    @property
    def methods(self) -> list[MethodFacts]:
        return [method for method in _METHODS if method.kind == self.name]

    @property
    def explorer(self) -> bool:
        """Whether its report lets the reader move thresholds, and pick a design for the protocol."""
        return self.entries == "objectives"


_SURROGATE = (
    "by a statistical model of how the results change with the design, fitted to all the simulated trials"
)
_METHODS = (
    MethodFacts("adaptive", "search", "adaptively, in rounds", _SURROGATE, one_sided=True),
    MethodFacts(
        "ego",
        "search",
        "by efficient global optimisation (Wilson and others, 2021)",
        "by Gaussian process regression on all the simulated trials",
    ),
    MethodFacts("fixed", "search", "as a fixed, space-filling set", "each on its own simulated trials"),
    MethodFacts("optuna", "search", "by an Optuna sampler", _SURROGATE, one_sided=True),
    MethodFacts(
        "probit",
        "search",
        "as a series of values, by the probit method (Maruo and others, 2018)",
        "by a probit curve, which estimates where the target is crossed",
        figure=("probit", "The probit curve"),
        crossing=True,
    ),
    MethodFacts("calibrate", "calibrate"),
    MethodFacts("emulate", "emulate", figure=("emulator", "The emulator and its standard deviation")),
    MethodFacts("estimate", "estimate"),
)
_KINDS = (
    Kind("calibrate", "targets", "Calibration report", budget=5_000_000, block=2000),
    Kind(
        "emulate",
        "quantities",
        "Emulator report",
        budget=100_000,
        set_keys=("tolerance",),
        surfaces=True,
        forecasts="Each design is predicted from all the others.",
    ),
    Kind("estimate", "quantities", "Simulation report", budget=1_000_000, set_keys=("half_width", "omega")),
    Kind("search", "objectives", "Sample size report", surfaces=True),
)
KINDS = {kind.name: kind for kind in _KINDS}
METHODS = {method.name: method for method in _METHODS}
SEARCH_METHODS = tuple(method.name for method in _METHODS if method.kind == "search")


def tables_of(*entries: str) -> tuple[str, ...]:
    """The study file's tables that hold these sorts of entry; without any, all that ask a question."""
    return tuple(table for kind in _KINDS if not entries or kind.entries in entries for table in kind.tables)


def kind_of(document: Mapping[str, Any]) -> Kind:
    kinds = [kind for kind in _KINDS if any(table in document for table in kind.tables)]
    if not kinds:
        raise InputError(
            "The study asks nothing. Add power = 0.9 at the top of the file, above the first [table], or an "
            'objective, as in [minimize] participants = "2 * n".'
        )
    if len(kinds) > 1:
        names = " and ".join(kind.name for kind in kinds)
        raise InputError(f"The study asks two questions ({names}). Give each its own file.")
    return kinds[0]


def method_of(document: Mapping[str, Any]) -> str:
    return str(document.get("method") or kind_of(document).methods[0].name)


def stops_by_rule(document: Mapping[str, Any]) -> bool:
    """Whether a study's budget is only a cap, which says little about the time that it will take."""
    return kind_of(document).name != "search" or "precision" in document
