"""Ordinary Python on numbers, tuples and lists, turned into machine code by LLVM.

Numba wants decorated helpers and fixed types, wraps whole numbers round, freezes globals, and lacks ``_replace``
and generator expressions. This translator runs a function's bytecode on symbols instead. Calls are inlined,
containers are taken apart, and what is left is arithmetic on doubles. Two rules keep Python's answers:

- What it does not know, it refuses, with the line (``Refusal``). The caller then runs plain Python.
- Where Python would raise, or would need a whole number that a double cannot hold, the compiled code stops and
  reports trouble. The caller repeats that one step in plain Python.
"""
