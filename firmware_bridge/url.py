"""Source and sink URLs, split without losing device paths or nested pyserial URLs."""

import math
import re
from dataclasses import dataclass
from urllib.parse import unquote

from firmware_bridge.errors import BridgeError

_FLAGS = {"1": True, "true": True, "yes": True, "0": False, "false": False, "no": False}


def redact(text: str) -> str:
    """The URL without its password, for logs and errors."""
    return re.sub(r"(://[^:/@]*):.*@", r"\1:***@", text)


@dataclass
class Url:
    """`scheme://target?options`. Options are taken one by one, so that typos are left over."""

    text: str
    scheme: str
    target: str
    options: dict[str, str]

    @classmethod
    def parse(cls, text: str) -> "Url":
        scheme, separator, rest = text.partition("://")
        target, _, query = rest.partition("?")
        if not separator or not target:
            raise BridgeError(
                f"{redact(text)!r} is not a URL. Write it like jbd:///dev/ttyUSB0, "
                "can://socketcan/can0?dbc=pack.dbc, replay://log.csv or mqtt://host/topic."
            )
        pairs = (item.partition("=") for item in query.split("&") if item)
        options = {unquote(key): unquote(value) for key, _, value in pairs}
        return cls(redact(text), scheme.lower(), target, options)

    @property
    def path(self) -> str:
        return unquote(self.target)

    def take(self, name: str) -> str | None:
        return self.options.pop(name, None)

    def take_number(self, name: str, default: float, low: float, high: float) -> float:
        text = self.take(name)
        if text is None:
            return default
        try:
            value = float(int(text, 16)) if text.lower().startswith("0x") else float(text)
        except ValueError:
            value = math.nan
        if not low <= value <= high:
            raise BridgeError(
                f"{self.text}: {name}={text} is not valid. "
                f"Give a number from {low:.10g} to {high:.10g}."
            )
        return value

    def take_flag(self, name: str, default: bool = False) -> bool:
        text = self.take(name)
        if text is None:
            return default
        if text.lower() not in _FLAGS:
            raise BridgeError(f"{self.text}: {name}={text} is not valid. Write {name}=1 or 0.")
        return _FLAGS[text.lower()]

    def refuse_leftovers(self) -> None:
        if self.options:
            raise BridgeError(
                f"{self.text}: unknown option {', '.join(self.options)}. "
                "Check its spelling against docs/sources/README.md."
            )
