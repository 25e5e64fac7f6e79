"""What the tabular learners and rivals share: numbered states, counts, and the compiled sampling loop."""
