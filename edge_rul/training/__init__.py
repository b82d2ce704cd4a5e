"""Fitting, calibrating and exporting models. Needs the `train` extra."""
