"""Builds the wheel, installs it alone in a new environment, and runs every example against it from another folder."""

import json
import os
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
_OPENER = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def install(folder: Path) -> Path:
    venv.create(folder / "venv", with_pip=True)
    pip = [folder / "venv/bin/pip", "--quiet", "--disable-pip-version-check"]
    subprocess.run([*pip, "wheel", "--no-deps", "--wheel-dir", folder, ROOT], check=True)
    subprocess.run([*pip, "install", "--constraint", ROOT / "constraints.txt", *folder.glob("*.whl")], check=True)
    return folder / "venv/bin/ambitengine"


def call(url: str, body: object = None) -> bytes:
    data = None if body is None else json.dumps(body).encode()
    with _OPENER.open(urllib.request.Request(url, data, {"content-type": "application/json"}), timeout=120) as reply:
        return reply.read()


def wait_for(url: str, server: subprocess.Popen[bytes]) -> None:
    deadline = time.monotonic() + 60
    while server.poll() is None and time.monotonic() < deadline:
        try:
            call(f"{url}/healthz")
            return
        except OSError:
            time.sleep(0.1)
    sys.exit("the installed service did not start")


def check(command: Path, folder: Path) -> None:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    url = f"http://127.0.0.1:{port}"
    environment = {"PATH": os.environ["PATH"], "AMBIT_DATA_DIR": str(folder / "data")}
    arguments = [command, "serve", "--port", str(port)]
    with subprocess.Popen(arguments, cwd=folder, env=environment, stdout=subprocess.DEVNULL) as server:
        try:
            wait_for(url, server)
            for page in ("/docs", "/openapi.json", "/readyz"):
                call(url + page)
            examples = json.loads(call(f"{url}/v1/examples"))
            if not examples:
                sys.exit("the wheel holds no examples")
            for example in examples:
                call(url + example["route"], example["request"])
        finally:
            server.terminate()
    print(f"The installed wheel answered {len(examples)} examples.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        check(install(Path(name)), Path(name))
