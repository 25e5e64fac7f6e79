"""Learning under limits: a learner works at prices, and fresh samples then settle the mix of its policies."""
