"""The types that every layer speaks: ``Codec``, ``Transitions``, ``Policy`` and ``GainEstimate``."""
