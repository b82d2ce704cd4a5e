"""Cutting a stream of samples into cycles."""
