"""Every request and snippet in the manual runs against a real server, and every link and example name exists."""

import json
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from pydantic import TypeAdapter

from ambitengine import AnyModel
from ambitengine.bases import AnyBasis
from ambitengine.functions import AnyFunction

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
# Its requests are parts of one story, which tests/pricing/ runs and checks figure by figure.
GUIDE = ROOT / "docs" / "guides" / "electricity.md"

# The first of these fields that a request has names its route.
ROUTES = {
    "operation": "jobs",
    "contracts": "price",
    "portfolio": "risk",
    "horizons": "forecast",
    "orders": "scaling",
    "probabilities": "distribution",
    "powers": "moments",
    "data": "fit",
    "model": "simulate",
}
PARTS = TypeAdapter(AnyModel | AnyBasis | AnyFunction)


def blocks(language):
    return [
        pytest.param(code, id=f"{page.stem}-{index}")
        for page in PAGES
        if page != GUIDE
        for index, code in enumerate(re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M))
    ]


@pytest.fixture
def run(client, tmp_path):
    """Runs a program in a folder that holds the files the manual speaks of, with the manual's address redirected."""
    address = f"127.0.0.1:{client.base_url.port}"

    def started(*command):
        command = [re.sub(r"(localhost|127\.0\.0\.1):8000", address, part) for part in command]
        environment = {**os.environ, "PYTHONPATH": str(ROOT), "no_proxy": "*"}
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=120)
        assert done.returncode == 0, done.stdout[-1000:] + done.stderr[-2000:]

    return started


@pytest.mark.parametrize("code", blocks("json"))
def test_json_is_a_valid_part_or_request(client, code):
    document = json.loads(code)
    if document.get("type") == "about:blank":
        assert {"title", "status", "errors"} <= document.keys()
    elif "type" in document:
        assert PARTS.validate_python(document).type == document["type"]
    else:
        route = next(route for field, route in ROUTES.items() if field in document)
        reply = client.post("/v1/statistics" if document.keys() == {"data"} else f"/v1/{route}", json=document)
        assert reply.is_success, reply.text[:500]


@pytest.mark.parametrize("code", [block for block in blocks("sh") if re.search("^(curl|ambitengine (?!serve|worker))", block.values[0], re.M)])
def test_commands_succeed(run, code):
    prelude = f'curl() {{ command curl -sS --fail-with-body "$@"; }}; ambitengine() {{ {shlex.quote(sys.executable)} -m service "$@"; }}'
    run("bash", "-euo", "pipefail", "-c", f"{prelude}\n{code}")


@pytest.mark.parametrize("code", blocks("python"))
def test_python_runs(run, code):
    run(sys.executable, "-c", code)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#\s]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_page_is_listed():
    listed = (ROOT / "README.md").read_text("utf-8") + (ROOT / "docs" / "models" / "README.md").read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"{page.name})" not in listed and f"{page.name}#" not in listed] == []


def test_the_papers_table_names_real_examples(client):
    table = (ROOT / "docs" / "papers.md").read_text("utf-8")
    named = {name for cell in re.findall(r"^\|.*\|([^|]*)\|$", table, re.M) for name in re.findall("`([^`]+)`", cell)}
    assert len(named) > 20
    assert named <= {example["name"] for example in client.get("/v1/examples").json()}
