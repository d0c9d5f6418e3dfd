"""The settings of the Fourier method, checked against a curve and turned into its series."""

import math

import numpy as np

from ambitengine.errors import Refusal
from ambitengine.functions.measures import reach as kernel_reach
from ambitengine.models.curves.law import CurveLaw
from ambitengine.models.target import FourierMethod
from ambitengine.sampling.curve_fourier import Series
from ambitengine.sampling.curve_lattice import Steps
from ambitengine.sampling.curve_nodes import Curve

# The defaults are the ratios of the paper's example: τ = 26 for lags up to 25, and ε = 0.01 for a step of 0.05.
_PERIOD_PER_REACH = 1.04
_CUTOFF_PER_STEP = 0.2
_LARGEST_EXPONENT = 300
_NEGLECTED_VARIANCE = 1e-4


def series_for(law: CurveLaw, curve: Curve, method: FourierMethod) -> Series:
    _require_suited(law, curve)
    reach, period = _range(law, curve, method)
    if abs(method.damping) * period > _LARGEST_EXPONENT:
        limit = _LARGEST_EXPONENT / period
        raise Refusal(f"e^(damping·period) overflows; keep the damping within ±{limit:.3g}", "/method/damping")
    singular = law.kernel.asymptote("zero").grows
    cutoff = singular * _CUTOFF_PER_STEP * (curve.timeline.step or 0.0) if method.cutoff is None else method.cutoff
    if singular and not cutoff:
        raise Refusal("the kernel is singular at 0, so the cutoff must be positive", "/method/cutoff")
    if cutoff >= reach:
        raise Refusal(f"the cutoff must be below the longest lag, which is {reach:g}", "/method/cutoff")
    series = Series.of(law.kernel, method.terms, method.damping, cutoff, reach, period)
    if not np.isfinite(series.coefficients).all():
        raise Refusal("the damped kernel overflows within the period; lower the damping or the period", "/method")
    return Series(series.coefficients * (law.time_kernel.constant or 0.0), series.exponents)


def _require_suited(law: CurveLaw, curve: Curve) -> None:
    if law.time_kernel.constant is None or not law.loading.is_shared:
        detail = "the fourier method expands a kernel of t − s + x alone, so it takes no time_kernel or maturity_kernel"
    elif not law.activity.smooth_at_zero:
        detail = "the fourier method treats all steps alike, so it takes no activity with a fractional power"
    elif not Steps.suit(curve):
        detail = "the fourier method moves in equal steps, so it needs a grid with evenly spaced times after the start"
    else:
        return
    raise Refusal(f'{detail}; use "auto" or "direct"', "/method")


def _range(law: CurveLaw, curve: Curve, method: FourierMethod) -> tuple[float, float]:
    """τ₀, up to which the series follows the kernel, and τ."""
    times, period = curve.timeline.times, method.period
    reach = float(times[-1] - (times[0] if law.start == -math.inf else law.start) + curve.maturities[-1])
    if period is not None and not period > reach * (1 + 1e-9):
        raise Refusal(f"the period must be above the grid's longest lag, which is {reach:g}", "/method/period")
    if law.start > -math.inf:
        return reach, period or _PERIOD_PER_REACH * reach
    if method.damping <= 0:
        raise Refusal("with an infinite past the series must die away: give a positive damping", "/method/damping")
    if period is not None:
        return max(reach, period / _PERIOD_PER_REACH), period
    reach += kernel_reach(lambda lag: law.kernel(lag) ** 2, [law.kernel], _NEGLECTED_VARIANCE)
    if method.damping * reach > _LARGEST_EXPONENT / _PERIOD_PER_REACH:
        raise Refusal("the kernel reaches too far back for this damping; give a period or a start", "/method/period")
    return reach, _PERIOD_PER_REACH * reach
