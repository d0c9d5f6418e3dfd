"""Prices of contracts on a model's output."""

from dataclasses import asdict
from typing import Annotated

from pydantic import Field

from ambitengine import Accuracy, AnyModel, Tolerance
from ambitengine.pricing import Contract, Prices, Pricing, PricingMethod
from ambitengine.pricing.contracts import DEFAULT_PATHS
from ambitengine.schema import Count, Flag, Index, Schema
from service.limits import Limits
from service.operations.base import Operation, Work
from service.replies import Reply

MOST_CONTRACTS = 10_000


class ValuationRequest(Schema):
    """What prices and risk are both asked with."""

    model: AnyModel
    """The process or field, under the measure that expectations are to be taken in."""
    method: PricingMethod = "auto"
    """`auto` is deterministic where it can be, and uses Monte Carlo elsewhere; `fourier` is refused where it cannot."""
    paths: Count = DEFAULT_PATHS
    """The number of Monte Carlo paths, which all contracts share."""
    seed: Index | None = None
    """The random seed. Without one the service draws it, returns it, and does not use the cache."""
    tolerance: Tolerance | None = None
    """The largest `covariance_error` to accept of the paths: it is met, or the request is refused."""


class ValuationReply(Reply):
    """What prices and risk both report."""

    seed: int
    """The seed. Send it again for the same Monte Carlo figures."""
    accuracy: Accuracy | None
    """How far the law of the paths is from the model's; null if no paths were needed."""
    notes: tuple[str, ...]
    """Anything else to know about this result. Contracts are numbered from 0."""


class PriceRequest(ValuationRequest):
    """A model, and contracts on its output."""

    contracts: Annotated[tuple[Contract, ...], Field(min_length=1, max_length=MOST_CONTRACTS)]
    """The contracts. Those on one underlying share their work."""
    greeks: Flag = False
    """Also find delta, gamma and vega."""


class GreeksReply(Reply):
    """Derivatives of the value. One that is undefined is null, and `notes` says why."""

    delta: float | None
    """By the forward, as the output is scaled (`exp` link, `rough_bergomi`) or else shifted."""
    gamma: float | None
    """The second derivative by the forward."""
    vega: float | None
    """By the implied volatility."""
    delta_error: float | None
    """The standard error of delta under Monte Carlo, and otherwise its numerical error."""
    gamma_error: float | None
    """The same for gamma."""


class ContractPrice(Reply):
    """The price of one contract."""

    value: float
    """discount·E payoff."""
    standard_error: float | None
    """Of `value`, from sampling; 0 if it is deterministic."""
    error: float
    """The estimated error of `value` from quadrature, inversion or the time steps of `rough_bergomi`."""
    method: str
    """`exact` (a forward, from the mean), `fourier` or `monte_carlo`."""
    forward: float
    """The mean of the underlying."""
    implied_volatility: float | None
    """Of a plain call or put, to its latest t: Black's for an `exp` link or `rough_bergomi`, else Bachelier's."""
    greeks: GreeksReply | None
    """Null unless they were asked for."""


class PriceReply(ValuationReply):
    """Prices of contracts."""

    prices: tuple[ContractPrice, ...]
    """One for each contract, in order."""


def _check(request: PriceRequest, limits: Limits) -> None:
    limits.require_output(10 * len(request.contracts), "/contracts", "ask for fewer contracts")


def _plan(request: PriceRequest) -> Work[PriceReply]:
    return Work(Pricing(**dict(request)), _wrap)


def _wrap(result: Prices) -> PriceReply:
    prices = tuple(ContractPrice(**asdict(price)) for price in result.prices)
    return PriceReply(prices=prices, seed=result.seed, accuracy=result.accuracy, notes=result.notes)


def _run(request: PriceRequest) -> PriceReply:
    """Price forwards, swaps, calls, puts, digitals, Asians, spreads and barriers, with implied volatilities and Greeks.

    A price is deterministic where its underlying has a characteristic function, and otherwise by Monte Carlo.
    """
    return _plan(request).run()


OPERATION = Operation(
    name="price",
    summary="Price contracts",
    request=PriceRequest,
    reply=PriceReply,
    check=_check,
    run=_run,
    plan=_plan,
)
