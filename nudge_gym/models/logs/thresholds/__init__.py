"""Advice on real-valued readings: a rule is chosen on some of the steps, and judged on the others."""
