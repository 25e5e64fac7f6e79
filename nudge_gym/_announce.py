"""Lets the command line say when Numba compiles, without importing Numba itself."""

from collections.abc import Callable

on_compile: Callable[[], None] | None = None
