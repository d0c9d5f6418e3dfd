"""Where a reply goes, and in which format."""

import os
import secrets
import shutil
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from service.commands.documents import STANDARD_STREAM
from service.commands.failures import Exit, Failure, trying_to
from service.formats import Format

_EXTENSIONS = {f".{format.name}": format for format in Format} | {".nc": Format.netcdf, ".feather": Format.arrow}
_TEXT = (Format.json, Format.csv)


def choose_format(offered: Sequence[Format], name: str | None, path: str) -> Format:
    suffix = Path(path).suffix.lower()
    format = Format[name] if name else _EXTENSIONS.get(suffix) if suffix else Format.json
    if format is None or format not in offered:
        endings = ", ".join(ending for ending, each in _EXTENSIONS.items() if each in offered)
        raise Failure(Exit.USAGE, f"this command writes no {suffix} files; use {endings}, or give --format")
    if path == STANDARD_STREAM and format not in _TEXT and sys.stdout.isatty():
        raise Failure(Exit.USAGE, f"{format.name} is not for a terminal; give --output, or a pipe")
    return format


def protect_inputs(output: str, inputs: Sequence[str | None]) -> None:
    if output != STANDARD_STREAM and os.path.isfile(output):
        for path in inputs:
            if path and os.path.isfile(path) and os.path.samefile(path, output):
                raise Failure(Exit.USAGE, f"{output} is an input of this command; give another --output")


@contextmanager
def opened(path: str) -> Iterator[BinaryIO]:
    """A file takes the place of `path` only once it is whole. It is made first, so that no work is done in vain."""
    with trying_to(f"write {'standard output' if path == STANDARD_STREAM else path}"):
        if path == STANDARD_STREAM:
            yield sys.stdout.buffer
            sys.stdout.buffer.flush()
        elif path.endswith(os.sep) or (os.path.exists(path) and not os.path.isfile(path)):
            # A pipe or a device cannot be replaced, and a folder fails here.
            with open(path, "wb") as file:
                yield file
        else:
            with _replacing(Path(os.path.realpath(path))) as file:
                yield file


@contextmanager
def _replacing(target: Path) -> Iterator[BinaryIO]:
    if target.exists():
        # A rename would pass over the file's own protection.
        os.close(os.open(target, os.O_WRONLY))
    partial = target.with_name(f".{target.name[:50]}.{secrets.token_hex(4)}.part")
    try:
        with partial.open("xb") as file:
            if target.exists():
                shutil.copymode(target, partial)
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)
