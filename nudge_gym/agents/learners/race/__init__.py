"""The default agent: a race between learners that fail in different places, judged by paired trials."""
