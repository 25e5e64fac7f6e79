"""Reading and writing models, logs and policies. ``reading.py`` is the way in."""
