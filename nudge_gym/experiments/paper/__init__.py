"""The paper's experiments, each of which sets what was published beside what we find."""
