"""The law of a model's future, given its past."""

from ambitengine.inference.forecasting.forecasts import Forecast, forecast

__all__ = ["Forecast", "forecast"]
