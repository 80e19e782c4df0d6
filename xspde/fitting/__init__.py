"""From a call of `fit` or `condition` to its result: checks, progress and notes."""
