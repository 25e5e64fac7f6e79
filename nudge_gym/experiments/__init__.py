"""Comparisons, the paper's experiments, reports and plots."""

__all__: list[str] = []
