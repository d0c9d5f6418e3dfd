"""The `ambitengine` command."""

import argparse
from collections.abc import Sequence

from pydantic import ValidationError

from ambitengine.version import VERSION
from service.settings import Settings, variable_name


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
    return parser


def _port(text: str) -> int:
    if not (text.isdecimal() and int(text) < 2**16):
        raise argparse.ArgumentTypeError("give a whole number from 0 to 65535")
    return int(text)


def _serve(options: argparse.Namespace, settings: Settings) -> None:
    # Imported here so that other commands do not pay for the web stack.
    import uvicorn
    from uvicorn.config import LOGGING_CONFIG

    from service.app import create_app

    loggers = {**LOGGING_CONFIG["loggers"], "service": {"handlers": ["default"], "level": "INFO"}}
    uvicorn.run(
        create_app(settings),
        host=options.host,
        port=options.port,
        ws="none",
        log_config={**LOGGING_CONFIG, "loggers": loggers},
        timeout_graceful_shutdown=settings.shutdown_seconds,
    )
