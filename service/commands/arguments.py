"""The command of each operation, made from the table of operations."""

import argparse
import inspect
from collections.abc import Sequence
from typing import Any, Literal, get_args, get_origin

from service.commands.documents import STANDARD_STREAM
from service.operations.base import Operation

READER = "series"
"""The operation that turns a file into the `data` of the others."""


def add_commands(commands: Any, operations: Sequence[Operation[Any, Any]]) -> list[argparse.ArgumentParser]:
    reader = next((operation for operation in operations if operation.name == READER), None)
    return [_add_command(commands, operation, reader) for operation in operations]


def _add_command(
    commands: Any, operation: Operation[Any, Any], reader: Operation[Any, Any] | None
) -> argparse.ArgumentParser:
    fields = operation.request.model_fields
    parser: argparse.ArgumentParser = commands.add_parser(
        operation.name,
        help=operation.summary[:1].lower() + operation.summary[1:],
        description=inspect.getdoc(operation.run),
        epilog=None if operation.upload else f"The fields of a request: {', '.join(fields)}.",
        # An abbreviation would stop working as soon as another option began the same way.
        allow_abbrev=False,
    )
    parser.set_defaults(operation=operation, reader=reader, request=None, model=None, data=None, changes=[])
    if operation.upload:
        parser.add_argument("data", metavar="FILE", help="the file; - is standard input")
        _add_file_options(parser, operation)
    else:
        parser.add_argument("request", nargs="?", metavar="REQUEST", help="a JSON or YAML file; - is standard input")
        text = "set a field, such as seed=1 or model.basis.rate=3; repeat it for several"
        parser.add_argument("-s", "--set", dest="changes", action="append", metavar="FIELD=VALUE", help=text)
    if "model" in fields:
        parser.add_argument("--model", metavar="FILE", help="take the model from this file: a model, or a fit's reply")
    if "data" in fields and reader:
        parser.add_argument("--data", metavar="FILE", help="take the data from a CSV, TSV, text or xlsx file")
        _add_file_options(parser, reader)
    text = "write here, in the format of the extension (default: standard output)"
    parser.add_argument("-o", "--output", default=STANDARD_STREAM, metavar="FILE", help=text)
    names = [format.name for format in operation.formats]
    parser.add_argument("-f", "--format", choices=names, help="the format, whatever the extension (default: json)")
    parser.add_argument("-q", "--quiet", action="store_true", help="show no progress and no notes")
    return parser


def flag_of(field: str) -> str:
    return "--" + field.replace("_", "-")


def _add_file_options(parser: argparse.ArgumentParser, reader: Operation[Any, Any]) -> None:
    group = parser.add_argument_group("reading the data file")
    for name, field in reader.request.model_fields.items():
        if name == reader.upload:
            continue
        kinds = (field.annotation, *get_args(field.annotation))
        choices = [choice for kind in kinds if get_origin(kind) is Literal for choice in get_args(kind)]
        how: dict[str, Any] = {"choices": choices} if choices else {"metavar": "TEXT"}
        if bool in kinds:
            how = {"action": argparse.BooleanOptionalAction}
        elif get_origin(field.annotation) is tuple:
            how["action"] = "append"
        description = reader.request.description_of(name) or ""
        group.add_argument(flag_of(name), dest=f"file.{name}", help=description.replace("%", "%%"), **how)


def file_options(options: argparse.Namespace) -> dict[str, Any]:
    """Those that were given, by the reader's field."""
    given = {name: value for name, value in vars(options).items() if name.startswith("file.") and value is not None}
    return {name.removeprefix("file."): value for name, value in given.items()}
