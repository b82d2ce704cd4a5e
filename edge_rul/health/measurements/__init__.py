"""Turns a window of samples into a capacity with a standard deviation, or a reason why not."""
