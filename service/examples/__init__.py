"""Requests that are ready to post. Each JSON file in this folder holds a list of them on one topic."""

from functools import cache
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter

from service.replies import Reply


class Example(Reply):
    """A request that is ready to post."""

    name: str
    """A short name, unique among the examples."""
    title: str
    """What the example shows."""
    route: str
    """The route to post it to."""
    request: dict[str, Any]
    """The body."""


@cache
def load_examples() -> tuple[Example, ...]:
    reader = TypeAdapter(list[Example])
    # Trawl processes are the simplest models, and the API docs open on the first example.
    files = sorted(Path(__file__).parent.glob("*.json"), key=lambda file: (file.stem != "trawl", file.stem))
    return tuple(example for file in files for example in reader.validate_json(file.read_bytes()))
