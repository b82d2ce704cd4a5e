"""A client of an MQTT broker, for the source and the sink."""

import logging
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

from firmware_bridge.errors import BridgeError
from firmware_bridge.url import Url

_log = logging.getLogger(__name__)

PASSWORD_VARIABLE = "EDGE_RUL_MQTT_PASSWORD"


def topic_of(url: Url) -> str:
    return unquote(url.target.partition("/")[2])


def new_client(url: Url, on_connect: Callable[[Any], None]) -> Any:
    """Takes the URL's last options. Once started, paho's own thread connects and reconnects."""
    try:
        from paho.mqtt.client import Client
        from paho.mqtt.enums import CallbackAPIVersion
    except ImportError as error:
        raise BridgeError(
            'MQTT needs the "mqtt" extra. In the edge-rul checkout: pip install ".[mqtt]"'
        ) from error
    client, complained = Client(CallbackAPIVersion.VERSION2), False
    secure = url.scheme == "mqtts"
    try:
        address = urlsplit(f"//{url.target}")
        if address.username:
            password = unquote(address.password or "") or os.environ.get(PASSWORD_VARIABLE)
            if path := url.take("password_file"):
                password = Path(path).read_text("utf-8").strip()
            client.username_pw_set(unquote(address.username), password)
        if secure:
            client.tls_set(url.take("ca"), url.take("cert"), url.take("key"))
        client.connect_async(address.hostname or "", address.port or (8883 if secure else 1883))
    except (OSError, ValueError) as error:
        raise BridgeError(f"{url.text}: {error}. Check the host, port and files.") from error
    url.refuse_leftovers()

    def complain(cause: str) -> None:
        nonlocal complained
        if not complained:
            _log.warning("%s: the broker is %s. Trying again.", url.text, cause)
        complained = True

    def connected(_client: Any, _data: Any, _flags: Any, reason: Any, _extra: Any) -> None:
        nonlocal complained
        if reason.is_failure:
            complain(f"refusing us ({reason})")
        else:
            complained = False
            on_connect(client)

    client.reconnect_delay_set(1, 30)
    client.on_connect = connected
    client.on_connect_fail = lambda *_: complain("unreachable, or its TLS is not trusted")
    return client
