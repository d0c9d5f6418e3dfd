"""What a running service holds, and the way from a request's bytes to its reply's."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from ambitengine.schema import Schema
from service.cache import open_cache
from service.formats import Content, Format
from service.limits import Limits
from service.operations.base import Operation
from service.parsing import parse_json
from service.runner import Runner
from service.settings import Settings
from service.validation import validate


@dataclass(frozen=True)
class Call:
    """A valid request within the limits, with its seed filled in."""

    operation: Operation[Any, Any]
    request: Schema
    format: Format
    key: str
    repeatable: bool
    """False if the seed was drawn here: nobody is likely to ask for this reply again."""


class Runtime:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.limits = Limits.of(settings)
        self.cache = open_cache(settings)
        # Reading has threads of its own, so that refusals and cache hits never queue behind computations.
        self._reading = Runner("ambit-read", 4, self.limits)
        self._computing = Runner("ambit-compute", settings.concurrency, self.limits)

    async def admit(self, operation: Operation[Any, Any], body: bytes, format: Format) -> Call:
        def read() -> Call:
            given = validate(operation.request, parse_json(body, self.settings.max_nesting))
            operation.check(given, self.limits)
            request = operation.with_seed(given)
            return Call(operation, request, format, operation.key(request, format), repeatable=request is given)

        return await self._reading.run(read)

    async def answer(self, call: Call) -> tuple[Content, bool]:
        """The reply, and whether it is a cache hit."""
        compute = partial(self._computing.run, partial(call.operation.answer, call.request, call.format))
        return await self.cache.fetch(call.key, compute) if call.repeatable else (await compute(), False)

    async def aclose(self) -> None:
        self._reading.close()
        self._computing.close()
        await self.cache.close()
