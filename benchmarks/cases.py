"""The engine's side of the comparison, and each family at several sizes. Planning is always timed."""

import time
from functools import cache, partial
from typing import Any

from models import (
    BERGOMI,
    CONE,
    CURVE,
    EXPONENTIAL,
    FAMILIES,
    FIELD,
    GAMMA_TRAWL,
    GAUSSIAN,
    NIG,
    POISSON,
    POWER_CURVE,
    ROUGH,
    SPOT,
    SUBORDINATED,
    TRIANGLE,
    even,
    of,
)
from pydantic import TypeAdapter
from timing import Case, answer

import ambitengine

read = TypeAdapter(ambitengine.AnyModel).validate_python


def simulate(
    model: dict[str, Any], grid: dict[str, Any], paths: int = 1, threads: int = 1, **more: Any
) -> dict[str, Any]:
    with ambitengine.Budget(threads=threads).applied():
        planned = ambitengine.plan(read(model), grid=grid, **more)
        began = time.process_time()
        planned.draw(1, paths)
    return {
        "error": planned.accuracy.covariance_error,
        "method": planned.method,
        "estimate": planned.seconds_per_path * paths / (time.process_time() - began),
    }


def price(model: dict[str, Any], contracts: list[dict[str, Any]], **more: Any) -> dict[str, Any]:
    with ambitengine.Budget(threads=1).applied():
        found = ambitengine.price(read(model), [ambitengine.Contract(**each) for each in contracts], seed=1, **more)
    return {"standard_error": found.prices[0].standard_error}


@cache
def counts(size: int) -> dict[str, Any]:
    [values] = ambitengine.simulate(read(COUNTS), grid=even(1, t=size), seed=1).values
    return {"values": values.tolist()}


def fit(size: int) -> None:
    template = of("trawl", basis=of("poisson", intensity="fit"), trawl=of("exponential", rate="fit"))
    ambitengine.fit(template, counts(size))


COUNTS = of("trawl", basis=POISSON, trawl=EXPONENTIAL)
FIGURE_1 = even(0.05, t=201, x=301)
STRIP = [{"payoff": "call", "points": [[1, 0.5]], "strike": 30 + 0.4 * index} for index in range(100)]
ASIAN = {"payoff": "call", "points": [day / 252 for day in range(1, 253)], "strike": 50}
SIZES = {"few points": (10**5, 1), "many points": (10**6, 1), "few paths": (10**3, 400), "many paths": (10**3, 4000)}

CASES: dict[str, Case] = {
    "long": partial(simulate, GAMMA_TRAWL, even(0.1, t=5000)),
    "long paths": partial(simulate, GAMMA_TRAWL, even(0.1, t=1000), 100),
    "exponential": partial(simulate, GAMMA_TRAWL | {"trawl": EXPONENTIAL}, even(0.1, t=1000), 100),
    "poisson": partial(simulate, COUNTS, even(0.1, t=1000), 100),
    "triangle": partial(simulate, TRIANGLE, even(0.2, t=100, x=100), 2),
    "matern": partial(simulate, FIELD, even(1 / 1023, x=1024, y=1024)),
    "bergomi paths": partial(simulate, BERGOMI, even(1 / 312, t=313), 30_000),
    "bergomi call": partial(price, BERGOMI, [{"payoff": "call", "points": [1], "strike": 1}], paths=768),
    "gaussian trawl": partial(simulate, GAMMA_TRAWL | {"basis": GAUSSIAN}, even(0.1, t=10**6)),
    "bss": partial(simulate, of("lss", basis=GAUSSIAN, kernel=ROUGH), even(0.1, t=10**6)),
    "curve": partial(simulate, CURVE, FIGURE_1),
    "curve, fourier": partial(simulate, CURVE, FIGURE_1, method=ambitengine.FourierMethod(terms=50, damping=0.3)),
    "curve, direct": partial(simulate, CURVE, FIGURE_1, method="direct"),
    "one core": partial(simulate, GAMMA_TRAWL | {"basis": NIG}, even(0.1, t=1000), 2000),
    "two cores": partial(simulate, GAMMA_TRAWL | {"basis": NIG}, even(0.1, t=1000), 2000, threads=2),
    "cone": partial(simulate, CONE, even(0.1, t=1024, x=1024)),
    "subordinated": partial(simulate, SUBORDINATED, even(1 / 511, x=512, y=512)),
    "strip": partial(price, POWER_CURVE, STRIP),
    "asian": partial(price, SPOT, [ASIAN], paths=10**6),
    "fit": partial(fit, 10**4),
    "large fit": partial(fit, 10**5),
    **{
        f"{name}, {size}": partial(simulate, model, grid(points), paths)
        for name, (model, grid) in FAMILIES.items()
        for size, (points, paths) in SIZES.items()
    },
}

if __name__ == "__main__":
    # Libraries that load on first use would count towards the case's memory.
    simulate(GAMMA_TRAWL, even(0.1, t=10))
    answer(CASES)
