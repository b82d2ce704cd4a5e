"""Judging a model against the truth and against baselines."""
