"""The table of operations: every module of this package that declares an `OPERATION`."""

import importlib
import pkgutil
from typing import Any

from service.operations.base import Operation

_MODULES = [importlib.import_module(f"{__name__}.{module.name}") for module in pkgutil.iter_modules(__path__)]

OPERATIONS: tuple[Operation[Any, Any], ...] = tuple(
    module.OPERATION for module in _MODULES if hasattr(module, "OPERATION")
)
