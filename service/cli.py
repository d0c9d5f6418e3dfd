"""The `ambitengine` command."""

import argparse
import gc
import sys
from collections.abc import Sequence

from pydantic import ValidationError

from ambitengine.version import VERSION
from service.settings import Settings, variable_name
from service.tracing import log_as_json


def main(arguments: Sequence[str] | None = None) -> None:
    parser = _parser()
    options = parser.parse_args(arguments)
    try:
        settings = Settings()
    except ValidationError as error:
        parser.error("; ".join(f"{variable_name(str(fault['loc'][0]))}: {fault['msg']}" for fault in error.errors()))
    options.command(options, settings)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="ambitengine",
        description="Simulate and analyse ambit fields and other Lévy-driven random fields.",
        epilog="Settings are read from AMBIT_* environment variables.",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {VERSION}")
    commands = parser.add_subparsers(title="commands", required=True)

    serve = commands.add_parser("serve", help="run the HTTP service")
    serve.add_argument("--host", default="127.0.0.1", help="the address to listen on (default: %(default)s)")
    serve.add_argument("--port", default=8000, type=_port, help="the port; 0 picks a free one (default: %(default)s)")
    serve.set_defaults(command=_serve)

    worker = commands.add_parser("worker", help="work on the jobs in AMBIT_REDIS_URL, on one core")
    worker.set_defaults(command=_work)
    return parser


def _port(text: str) -> int:
    if not (text.isdecimal() and int(text) < 2**16):
        raise argparse.ArgumentTypeError("give a whole number from 0 to 65535")
    return int(text)


def _serve(options: argparse.Namespace, settings: Settings) -> None:
    # Imported here so that other commands do not pay for the web stack.
    import uvicorn

    from service.app import create_app

    _prepare_process(settings)
    uvicorn.run(
        create_app(settings),
        host=options.host,
        port=options.port,
        ws="none",
        log_config=None,
        access_log=False,
        timeout_graceful_shutdown=settings.shutdown_seconds,
    )


def _work(_options: argparse.Namespace, settings: Settings) -> None:
    if settings.redis_url is None:
        sys.exit("ambitengine worker: set AMBIT_REDIS_URL; without it, `ambitengine serve` runs the jobs itself")
    from service.jobs.broker import run_worker
    from service.operations import OPERATIONS

    _prepare_process(settings)
    run_worker(settings, OPERATIONS)


def _prepare_process(settings: Settings) -> None:
    log_as_json(settings.log_level)
    # A request takes the interpreter's lock dozens of times, and by default waits 5 ms for each behind a computation.
    sys.setswitchinterval(5e-4)
    # A full collection stops every thread. Keep the modules out of it, and run few while a large body is read.
    gc.freeze()
    gc.set_threshold(50_000)
