"""Direct policy search: a small network, whose weights are chosen by the simulated gain itself.

It fits no values, so it needs no Markov state. ``search.py`` has the method, and is the place to start reading.
"""
