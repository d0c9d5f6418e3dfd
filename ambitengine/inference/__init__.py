"""From data to statistics, fitted models and forecasts."""
