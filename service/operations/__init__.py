"""The table of operations. To add one, write a module that declares an `Operation`, and list it here."""

from typing import Any

from service.operations import moments, simulate
from service.operations.base import Operation

OPERATIONS: tuple[Operation[Any, Any], ...] = (
    simulate.OPERATION,
    moments.OPERATION,
)
