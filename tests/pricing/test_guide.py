"""The worked guide's requests run, and give the figures that it quotes."""

import json
import re
from pathlib import Path

import pytest

from service.formats import Format
from service.operations import OPERATIONS

GUIDE = (Path(__file__).parents[2] / "docs" / "guides" / "electricity.md").read_text("utf-8")
MODEL = json.loads(re.search(r"```json\n(.*?)```", GUIDE, re.DOTALL)[1])
STEPS = re.findall(r"POST `(\S+)`\n\n```json\n([^`]*)```\n\n((?:\|.*\n)+)", GUIDE)
ERRORS = {
    "value": "standard_error",
    "value_at_risk": "standard_error",
    "expected_shortfall": "shortfall_standard_error",
}


def rows_of(reply):
    if "prices" in reply:
        return [{**price, **(price["greeks"] or {})} for price in reply["prices"]]
    names = ["value_at_risk", "expected_shortfall", "standard_error", "shortfall_standard_error"]
    columns = zip(*(reply[name] for name in names), strict=True)
    return [dict(zip(names, row, strict=True), method=reply["method"]) for row in columns]


def test_every_request_is_checked():
    assert len(STEPS) == GUIDE.count("POST") > 0


@pytest.mark.parametrize(("route", "body", "table"), STEPS, ids=range(len(STEPS)))
def test_a_step_gives_its_table(route, body, table):
    [operation] = [each for each in OPERATIONS if each.route == route]
    request = operation.with_seed(operation.request.model_validate(MODEL | json.loads(body)))
    reply = json.loads(b"".join(operation.answer(request, Format.json).pieces))
    header, _, *quoted = ([cell.strip(" `") for cell in line.split("|")[2:-1]] for line in table.splitlines())
    for cells, row in zip(quoted, rows_of(reply), strict=True):
        for name, cell in zip(header, cells, strict=True):
            if name == "method":
                assert row[name] == cell
                continue
            # A seed's numbers may change with the engine's version, but only within their errors.
            noise = 0.4 * row[name] if name in ERRORS.values() else 5 * row.get(ERRORS.get(name), 0)
            assert row[name] == pytest.approx(float(cell), abs=0.5 * 10.0 ** -len(cell.partition(".")[2]) + noise), name
