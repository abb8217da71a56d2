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
    """A method, in its `module` under `simsize.methods`.

    `chose` and `judged` end the protocol's sentences on how a search chose designs and judged them. With
    `one_sided` each limit holds at the confidence on its own, so that the two are no 95% interval. `figure` is the
    name and title of the fit's chart. With `crossing` the fit is a curve near the point at which it crosses the
    target, and says nothing beyond its evidence.
    """

    name: str
    module: str
    chose: str = ""
    judged: str = ""
    one_sided: bool = False
    figure: tuple[str, str] = ("surrogate", "The surrogate and its standard deviation")
    crossing: bool = False


@dataclass(frozen=True)
class Kind:
    """A kind of question.

    `tables` are the study file's tables that ask it, and `entries` says what they hold. The first of its `methods`
    is the default. `budget` and `block` are defaults, where the kind has them. With `stops_by_rule` the budget is
    only a cap. `set_keys` are the keys of an entry that `--set` can move: the first one in use, or else the first.

    Its report has the `title`. With `surfaces` the fit is evaluated over the design space. `forecasts` says how the
    predictions that are checked were made.
    """

    name: str
    tables: tuple[str, ...]
    entries: Literal["objectives", "targets", "quantities"]
    methods: tuple[MethodFacts, ...]
    title: str
    budget: int | None = None
    block: int | None = None
    stops_by_rule: bool = True
    needs_design: bool = True
    set_keys: tuple[str, ...] = ()
    surfaces: bool = False
    forecasts: str = "Each prediction was made before its replicates were run."

    @property
    def explorer(self) -> bool:
        """Whether its report lets the reader move thresholds, and pick a design for the protocol."""
        return self.entries == "objectives"


_SURROGATE = (
    "by a statistical model of how the results change with the design, fitted to all the simulated trials"
)
_SEARCH_METHODS = (
    MethodFacts("adaptive", "adaptive", "adaptively, in rounds", _SURROGATE, one_sided=True),
    MethodFacts(
        "ego",
        "ego",
        "by efficient global optimisation (Wilson and others, 2021)",
        "by Gaussian process regression on all the simulated trials",
    ),
    MethodFacts("fixed", "ego.fixed", "as a fixed, space-filling set", "each on its own simulated trials"),
    MethodFacts("optuna", "optuna", "by an Optuna sampler", _SURROGATE, one_sided=True),
    MethodFacts(
        "probit",
        "probit",
        "as a series of values, by the probit method (Maruo and others, 2018)",
        "by a probit curve, which estimates where the target is crossed",
        figure=("probit", "The probit curve"),
        crossing=True,
    ),
)
_KINDS = (
    Kind(
        "calibrate",
        ("calibrate",),
        "targets",
        (MethodFacts("calibrate", "calibrate"),),
        title="Calibration report",
        budget=5_000_000,
        block=2000,
    ),
    Kind(
        "emulate",
        ("emulate",),
        "quantities",
        (MethodFacts("emulate", "emulate", figure=("emulator", "The emulator and its standard deviation")),),
        title="Emulator report",
        budget=100_000,
        set_keys=("tolerance",),
        surfaces=True,
        forecasts="Each design is predicted from all the others.",
    ),
    Kind(
        "estimate",
        ("estimate",),
        "quantities",
        (MethodFacts("estimate", "estimate"),),
        title="Simulation report",
        budget=1_000_000,
        needs_design=False,
        set_keys=("half_width", "omega"),
    ),
    Kind(
        "search",
        ("minimize", "maximize"),
        "objectives",
        _SEARCH_METHODS,
        title="Sample size report",
        stops_by_rule=False,
        surfaces=True,
    ),
)
KINDS = {kind.name: kind for kind in _KINDS}
SEARCH_METHODS = tuple(method.name for method in _SEARCH_METHODS)
METHODS = {method.name: method for kind in _KINDS for method in kind.methods}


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
    return kind_of(document).stops_by_rule or "precision" in document
