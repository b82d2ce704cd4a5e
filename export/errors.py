"""The package's root exception."""


class ExportError(Exception):
    """A graph, bundle, runtime or device cannot be used. The message says why and what to do."""
