"""What data say of themselves, before any model is chosen."""

from ambitengine.inference.statistics.report import Statistics, StatisticsOptions, statistics

__all__ = ["Statistics", "StatisticsOptions", "statistics"]
