"""The package's root exception."""


class BridgeError(Exception):
    """A link, URL, map or frame cannot be used. The message says why and what to do."""
