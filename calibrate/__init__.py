"""Corrections fitted from held-out data: intervals, int8 ranges, and sensor offset and gain."""

from calibrate.conformal import conformal_quantile, supported_coverage
from calibrate.errors import CalibrationError
from calibrate.ranges import activation_scale
from calibrate.sensor import OffsetEstimator, fit_gain

__all__ = [
    "CalibrationError",
    "OffsetEstimator",
    "activation_scale",
    "conformal_quantile",
    "fit_gain",
    "supported_coverage",
]
