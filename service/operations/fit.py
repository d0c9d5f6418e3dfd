"""Fits of a model to data."""

from dataclasses import asdict
from typing import Annotated, Any, Literal

from pydantic import PlainSerializer, ValidatorFunctionWrapHandler, WithJsonSchema, WrapValidator

from ambitengine import AnyModel
from ambitengine.errors import nested
from ambitengine.inference.data import Data
from ambitengine.inference.fitting.diagnostics import Comparison
from ambitengine.inference.fitting.fit import checked_template, fit
from ambitengine.inference.fitting.methods import FitMethod
from ambitengine.schema import Schema
from service.limits import Limits
from service.operations.base import Operation
from service.replies import Reply


def _as_template(document: Any, read: ValidatorFunctionWrapHandler) -> dict[str, Any]:
    with nested("", "/model"):
        return checked_template(document, read)


OpenModel = Annotated[
    AnyModel,
    WrapValidator(_as_template),
    PlainSerializer(dict),
    WithJsonSchema({"type": "object", "required": ["type"], "additionalProperties": True}),
]
"""Checked as a model with trial values, so that its errors read as on any other route. It stays a document."""


class FitRequest(Schema):
    """A model with some numbers left open, and the data to estimate them from."""

    model: OpenModel
    """Any model, with the string "fit" in place of each number to estimate."""
    data: Data
    """The observed values."""
    method: FitMethod = "auto"
    """`auto` takes a likelihood where the model has one, and otherwise moments or the characteristic function."""


class Compared(Reply):
    """One quantity of the data and of the fitted model."""

    lag: tuple[float, ...] | None = None
    """The distance between the two places on each axis; zeros for the law at one place."""
    theta: float | None = None
    """The argument of the characteristic function."""
    empirical: float | None
    """In the data."""
    fitted: float | None
    """In the model; null if it does not exist or has no formula."""


class FitDiagnostics(Reply):
    """How the search ended, and how well the model describes the data."""

    converged: bool
    """Whether the search reached a minimum."""
    on_boundary: tuple[str, ...]
    """The estimates that are at the end of their range, or that the data do not bound."""
    observations: int
    """The number of values, without the gaps."""
    scale: Literal["output", "logarithm"]
    """What the comparisons are of. Under the exp link it is the logarithm of the values."""
    error_method: Literal["blocks", "repeats", "simulation"]
    """Where the standard errors come from."""
    moments: dict[str, Compared]
    """`mean`, and about the fitted level `variance`, `skewness` and `excess_kurtosis`."""
    correlations: tuple[Compared, ...]
    """At each of some lags."""
    characteristic_function: tuple[Compared, ...]
    """Its modulus for values and increments, if the method used it."""


class FitReply(Reply):
    """The fitted model, with the uncertainty of its estimates."""

    model: dict[str, Any]
    """The model with its estimates and defaults filled in, ready to post to any route."""
    estimates: dict[str, float]
    """Each estimate by its dotted path in the model, such as `basis.intensity`."""
    standard_errors: dict[str, float | None]
    """By the same paths. They allow for dependence, and are null on a boundary."""
    method: str
    """The method that was used."""
    diagnostics: FitDiagnostics
    """How far to trust the fit."""
    notes: tuple[str, ...]
    """Anything else to know about this result."""


def _check(request: FitRequest, limits: Limits) -> None:
    """The reply is small whatever the request, and the fit estimates its own work."""


def _compared(comparison: Comparison) -> Compared:
    fields = asdict(comparison)
    return Compared(
        **{name: value for name, value in fields.items() if value is not None or name not in ("lag", "theta")}
    )


def _run(request: FitRequest) -> FitReply:
    """Estimate the numbers marked "fit" from the data. No starting values are needed, and units do not matter."""
    result = fit(dict(request.model), request.data, request.method)
    found = result.diagnostics
    comparisons = {
        "moments": {name: _compared(each) for name, each in found.moments.items()},
        "correlations": tuple(map(_compared, found.correlations)),
        "characteristic_function": tuple(map(_compared, found.characteristic_function)),
    }
    diagnostics = FitDiagnostics(**vars(found) | comparisons)
    return FitReply(**vars(result) | {"model": result.model.model_dump(mode="json"), "diagnostics": diagnostics})


OPERATION = Operation(
    name="fit",
    summary="Fit a model to data",
    request=FitRequest,
    reply=FitReply,
    check=_check,
    run=_run,
)
