"""Zhao et al. 2024: VMD modes and selected indicators, read by a Transformer and an LSTM."""
