"""The engine's side of the comparison, and one model of each family at two sizes. Planning is always timed."""

import math
from functools import partial
from typing import Any

from pydantic import TypeAdapter
from timing import Case, answer

import ambitengine

read = TypeAdapter(ambitengine.AnyModel).validate_python


def of(kind: str, **fields: Any) -> dict[str, Any]:
    return {"type": kind, **fields}


GAUSSIAN, GAMMA, NIG = of("gaussian"), of("gamma", shape=2, rate=3), of("nig", alpha=3, beta=1, delta=2)
LONG, EXPONENTIAL = of("long_memory", time_scale=0.5, decay=1.3), of("exponential", rate=0.7)
ROUGH, MATERN = of("gamma", nu=0.8, rate=0.5), of("matern", nu=1.5, length_scale=0.05)
GAMMA_TRAWL = of("trawl", basis=GAMMA, trawl=LONG)
CONE = of("ambit_field", basis=GAMMA, half_width=of("linear", slope=0.8), kernel=of("exponential", rate=1.3))
CURVE = of(
    "forward_curve",
    basis=GAUSSIAN,
    kernel=of("gamma", nu=0.75, rate=0.2),
    weight=of("exponential", rate=0.1),
    extent=15,
)
BERGOMI = of("rough_bergomi", hurst=0.07, eta=1.9, rho=-0.9, forward_variance=0.235**2)
CASCADE = of(
    "cascade", basis=NIG | {"alpha": 9}, exponent=0.2, inner_time=0.01, outer_time=1, decorrelation_time=1.2, mean=1
)
GROWTH = of("growth", basis=GAMMA, terms=[of("window", to_lag=of("linear", slope=0.2), half_width=0.3)])
FIELD = of("gaussian_field", dimension=2, covariance=MATERN)


def even(step: float, **counts: int) -> dict[str, Any]:
    return {axis: {"step": step, "count": count} for axis, count in counts.items()}


def simulate(
    model: dict[str, Any], grid: dict[str, Any], paths: int = 1, threads: int = 1, **more: Any
) -> dict[str, Any]:
    with ambitengine.Budget(threads=threads).applied():
        planned = ambitengine.plan(read(model), grid=grid, **more)
        values = planned.draw(1, paths)
    return {
        "error": planned.accuracy.covariance_error,
        "method": planned.method,
        "estimate": planned.seconds_per_path * paths,
        "output_mib": values.nbytes / 2**20,
    }


def bergomi_call() -> dict[str, Any]:
    with ambitengine.Budget(threads=1).applied():
        found = ambitengine.price(
            read(BERGOMI), [ambitengine.Contract(payoff="call", points=[1], strike=1)], paths=30_000, seed=1
        )
    return {"standard_error": found.prices[0].standard_error}


def square(step: float, first: str, second: str, size: int) -> dict[str, Any]:
    return even(step, **dict.fromkeys((first, second), round(math.sqrt(size))))


# Each family's model, and its grid of about n points.
FAMILIES: dict[str, tuple[dict[str, Any], Any]] = {
    "trawl, gamma": (GAMMA_TRAWL, lambda n: even(0.1, t=n)),
    "trawl, NIG": (GAMMA_TRAWL | {"basis": NIG}, lambda n: even(0.1, t=n)),
    "lss, NIG": (of("lss", basis=NIG, kernel=ROUGH), lambda n: even(0.1, t=n)),
    "lss with volatility": (
        of("lss", basis=GAUSSIAN, kernel=ROUGH, volatility={"variance": GAMMA_TRAWL}),
        lambda n: even(0.01, t=n),
    ),
    "sup_ou": (of("sup_ou", basis=NIG, rates=of("gamma", shape=1.6, rate=2)), lambda n: even(0.1, t=n)),
    "ambit_field": (CONE, partial(square, 0.1, "t", "x")),
    "forward_curve": (CURVE, partial(square, 0.05, "t", "x")),
    "ou_field": (
        of("ou_field", basis=GAMMA, time_rate=1, space_rate=1, boundary_basis=GAMMA, boundary_rate=1),
        partial(square, 0.1, "t", "x"),
    ),
    "cascade": (CASCADE, partial(square, 0.01, "t", "x")),
    "growth": (GROWTH, lambda n: {"t": list(range(10, 20)), **even(20 * math.pi / n, angle=n // 10)}),
    "cox": (of("cox", source=of("lss", basis=GAUSSIAN, kernel=EXPONENTIAL, link="exp")), lambda n: even(0.1, t=n)),
    "gaussian_field": (FIELD, partial(square, 1e-3, "x", "y")),
    "subordinated_field": (
        of("subordinated_field", covariance=MATERN, subordinators=[GAMMA, GAMMA]),
        partial(square, 1e-3, "x", "y"),
    ),
}
SIZES = (10**5, 10**6)

TRIANGLE = of("ambit_field", basis=GAMMA, half_width=of("linear", intercept=0.5, slope=-0.5), depth=1)
FIGURE_1 = even(0.05, t=201, x=301)

CASES: dict[str, Case] = {
    "long": partial(simulate, GAMMA_TRAWL, even(0.1, t=5000)),
    "long paths": partial(simulate, GAMMA_TRAWL, even(0.1, t=1000), 100),
    "exponential": partial(simulate, GAMMA_TRAWL | {"trawl": EXPONENTIAL}, even(0.1, t=1000), 100),
    "poisson": partial(
        simulate, of("trawl", basis=of("poisson", intensity=4), trawl=EXPONENTIAL), even(0.1, t=1000), 100
    ),
    "triangle": partial(simulate, TRIANGLE, even(0.2, t=100, x=100), 2),
    "matern": partial(simulate, FIELD, even(1 / 1023, x=1024, y=1024)),
    "bergomi paths": partial(simulate, BERGOMI, even(1 / 312, t=313), 30_000),
    "bergomi call": bergomi_call,
    "gaussian trawl": partial(simulate, GAMMA_TRAWL | {"basis": GAUSSIAN}, even(0.1, t=10**6)),
    "bss": partial(simulate, of("lss", basis=GAUSSIAN, kernel=ROUGH), even(0.1, t=10**6)),
    "curve": partial(simulate, CURVE, FIGURE_1),
    "curve, fourier": partial(simulate, CURVE, FIGURE_1, method=ambitengine.FourierMethod(terms=50, damping=0.3)),
    "curve, direct": partial(simulate, CURVE, FIGURE_1, method="direct"),
    "one core": partial(simulate, GAMMA_TRAWL | {"basis": NIG}, even(0.1, t=1000), 512),
    "two cores": partial(simulate, GAMMA_TRAWL | {"basis": NIG}, even(0.1, t=1000), 512, threads=2),
    **{
        f"{name} {size}": partial(simulate, model, grid(size))
        for name, (model, grid) in FAMILIES.items()
        for size in SIZES
    },
}

if __name__ == "__main__":
    read(GAMMA_TRAWL)
    answer(CASES)
