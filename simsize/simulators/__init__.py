"""Run one batch of replicates: in Python, in R, or by any command."""

from simsize.simulators.base import (
    COLLATION,
    Crash,
    HostFault,
    Identity,
    MissingDependency,
    Recipe,
    Signature,
)
from simsize.simulators.fingerprint.identity import identify, ship, ship_missing
from simsize.simulators.fingerprint.reads import as_found
from simsize.simulators.languages import Language, Simulator, language_of, load
from simsize.simulators.python.loader import refuse_nesting
from simsize.simulators.python.notebooks import from_function
from simsize.simulators.streams import seed_of

__all__ = [
    "COLLATION",
    "Crash",
    "HostFault",
    "Identity",
    "Language",
    "MissingDependency",
    "Recipe",
    "Signature",
    "Simulator",
    "as_found",
    "from_function",
    "identify",
    "language_of",
    "load",
    "refuse_nesting",
    "seed_of",
    "ship",
    "ship_missing",
]
