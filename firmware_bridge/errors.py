"""The package's root exception."""


class BridgeError(Exception):
    """A link, URL, map or frame cannot be used. The message says why and what to do."""


class LinkDownError(BridgeError):
    """A port or bus is not there, or not up. That may change, unlike a mistake in its URL."""
