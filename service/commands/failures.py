"""How a command ends when it has no result."""

from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum


class Exit(IntEnum):
    FAILED = 1
    """A file, the memory or a library was not to be had."""
    USAGE = 2
    REFUSED = 3
    """The request or its data is wrong, impossible or over a limit."""


class Failure(Exception):
    def __init__(self, code: Exit, *lines: str) -> None:
        super().__init__(*lines)
        self.code, self.lines = code, lines


@contextmanager
def trying_to(action: str) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise Failure(Exit.FAILED, f"cannot {action}: {error.strerror or error}") from None
