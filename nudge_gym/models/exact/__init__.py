"""The machinery of ``solve`` and ``evaluate``. Nothing here is public; ``optimum.py`` is the way in."""
