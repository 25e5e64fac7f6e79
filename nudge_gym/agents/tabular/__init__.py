"""Learners that keep tables. Each update rule is written once and sees sampled transitions alone."""
