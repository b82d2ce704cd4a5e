"""The package's root exception."""


class CalibrationError(Exception):
    """The data cannot support the correction that was asked for."""
