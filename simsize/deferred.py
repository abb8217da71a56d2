"""Importing a module when it is first used, so that `--help` and each command load only what they need."""

import importlib
from typing import Any


class _DeferredModule:
    def __init__(self, path: str) -> None:
        self._path = path

    def __getattr__(self, name: str) -> Any:
        return getattr(importlib.import_module(self._path), name)

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy or a pickle is of the module itself. A bare instance would look for its `_path` without end."""
        return importlib.import_module, (self._path,)


def defer(namespace: dict[str, Any], package: str, *modules: str) -> None:
    """Stand in for `from package import modules`, which the caller writes under `if TYPE_CHECKING`."""
    namespace.update({module: _DeferredModule(f"{package}.{module}") for module in modules})
