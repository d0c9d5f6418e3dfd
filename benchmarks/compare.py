"""Print the tables of docs/benchmarks.md: compare.py PYTHON_OF_THE_PEERS [peers] [sizes] [others]"""

import sys
from functools import cache, partial
from typing import Any

from models import FAMILIES
from timing import ask, print_header, print_row

# The work, our case, whom it is held against, and their case.
ROWS = [
    ("long-memory gamma trawl, 5,000 steps", "long", "ambit-stochastics, slice", "long"),
    ("the same, 100 paths of 1,000 steps", "long paths", "the same", "long paths"),
    ("exponential gamma trawl, 100 × 1,000", "exponential", "the same, memory cut at 10", "exponential"),
    ("Poisson trawl, 100 × 1,000", "poisson", "the same, compound Poisson", "poisson"),
    ("gamma field on a triangle, two of 100 × 100", "triangle", "ambit-stochastics", "triangle"),
    ("Matérn 3/2, 1024 × 1024", "matern", "gaussianfft", "matern"),
    ("rough Bergomi, 30,000 × 312", "bergomi paths", "a plain numpy hybrid scheme", "bergomi call"),
    ("its call at the money, to a standard error of", "bergomi call", "the same", "bergomi call"),
    ("long-memory Gaussian trawl, 10⁶ steps", "gaussian trawl", "10⁶ normals", "normals"),
    ("BSS process, 10⁶ steps", "bss", "the same", "normals"),
    ("forward curve, 201 × 301", "curve", "our `fourier`", "curve, fourier"),
    ("the same", "curve", "our `direct`", "curve, direct"),
]

OTHERS = {
    "cone": "a gamma field on a light cone, 1024 × 1024",
    "subordinated": "a subordinated Matérn field, 512 × 512",
    "strip": "100 calls on an NIG forward curve, with implied volatilities",
    "asian": "an Asian call on 252 dates, 10⁶ paths",
    "volatile call": "a call on a forward curve with an `ou_field` variance",
    "gamma law": "quantiles of the mean of a gamma OU process at two times",
    "shot law": "the same under a Poisson basis",
}
FITTED = {
    "counts": "Poisson trawl",
    "bss": "Gaussian `lss`, gamma kernel",
    "nig": "NIG OU process",
    "volatility": "Gaussian OU process with an OU variance",
}

ours = cache(partial(ask, sys.executable, "cases.py"))


def error_of(found: dict[str, Any]) -> str:
    return "" if "error" not in found else f"{found['error']:.0e}" if found["error"] > 1e-10 else "0"


def against_peers(python: str) -> None:
    peers = cache(partial(ask, python, "peers.py"))
    print_header("work", "seconds", "MiB", "covariance error", "against", "seconds", "MiB", "times faster")
    for work, name, peer, other in ROWS:
        own, their = ours(name), (ours if peer.startswith("our") else peers)(other)
        seconds = own["cpu"]
        if "standard_error" in own:
            work += f" {own['standard_error']:.5f}"
            peer += f", {their['standard_error']:.5f}"
        peer += f", error {error_of(their)}" if "error" in their else ""
        print_row(
            work,
            f"{seconds:.2g}",
            f"{own['mib']:.0f}",
            error_of(own),
            peer,
            f"{their['cpu']:.2g}",
            f"{their['mib']:.0f}",
            f"{their['cpu'] / seconds:.4g}",
        )
    gain = ours("one core")["wall"] / ours("two cores")["wall"]
    print(f"\nTwo cores draw many paths {gain:.2f} times as fast as one.\n")


def by_size() -> None:
    titles = "10⁶ points, s", "× the time of 10⁵", "MiB", "4,000 paths, s", "× the time of 400", "MiB"
    print_header("model", "method", "covariance error", *titles, "estimate / time")
    for name in FAMILIES:
        cells, estimates = [], []
        for grown in ("points", "paths"):
            small, large = ours(f"{name}, few {grown}"), ours(f"{name}, many {grown}")
            cells += [f"{large['cpu']:.2g}", f"{large['cpu'] / small['cpu']:.1f}", f"{large['mib']:.0f}"]
            estimates += [small["estimate"], large["estimate"]]
        longest = ours(f"{name}, many points")
        spread = f"{min(estimates):.1f} to {max(estimates):.1f}"
        print_row(name, f"`{longest['method']}`", error_of(longest), *cells, spread)
    print()


def other_work() -> None:
    print_header("work", "seconds", "MiB")
    for name, work in OTHERS.items():
        print_row(work, f"{ours(name)['cpu']:.2g}", f"{ours(name)['mib']:.0f}")
    print()
    print_header("fit", "10⁴ values, s", "10⁵ values, s")
    for name, model in FITTED.items():
        print_row(model, *(f"{ours(f'fit {name} {size}')['cpu']:.2g}" for size in (10**4, 10**5)))


if __name__ == "__main__":
    tables = {"peers": partial(against_peers, sys.argv[1]), "sizes": by_size, "others": other_work}
    for name in sys.argv[2:] or tables:
        tables[name]()
