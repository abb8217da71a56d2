"""simsize: a study manager for simulation-based sample size determination."""

import importlib
from typing import TYPE_CHECKING, Any

from simsize.errors import (
    GuardError,
    HostError,
    InputError,
    RunError,
    SimsizeError,
    SimsizeWarning,
    SimulatorError,
    StoreError,
)

if TYPE_CHECKING:
    from simsize.api import (
        Reader,
        Record,
        Records,
        Result,
        Study,
        backup_database,
        compare,
        copy_example,
        create_study,
        list_examples,
        list_studies,
        load_study,
        unpack,
        upgrade_database,
    )

__version__ = "0.3.0"
__all__ = [
    "GuardError",
    "HostError",
    "InputError",
    "Reader",
    "Record",
    "Records",
    "Result",
    "RunError",
    "SimsizeError",
    "SimsizeWarning",
    "SimulatorError",
    "StoreError",
    "Study",
    "__version__",
    "backup_database",
    "compare",
    "copy_example",
    "create_study",
    "list_examples",
    "list_studies",
    "load_study",
    "unpack",
    "upgrade_database",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        """The API is imported on first use, so that `--help` and a simulator's process start quickly."""
        if name in __all__:
            return getattr(importlib.import_module("simsize.api"), name)
        raise AttributeError(f"module 'simsize' has no attribute '{name}'")

    def __dir__() -> list[str]:
        return __all__
