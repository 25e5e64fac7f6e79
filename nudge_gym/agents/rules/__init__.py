"""A short rule for any policy on any task, from the states that the policy visits."""
