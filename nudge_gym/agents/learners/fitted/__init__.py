"""The learner that fits small networks to all samples."""
