"""Running a policy on a ``VecEnv`` of Stable-Baselines3. Importing these modules loads torch."""
