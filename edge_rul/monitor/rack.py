"""Several packs on one RS-485 bus, each with its own state, estimate and topic."""

import os
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from edge_rul.errors import EdgeRulError
from edge_rul.forecast.estimate import Estimate
from edge_rul.models.predict import ModelLike, life_estimator
from edge_rul.monitor.monitor import Monitor, run_together
from firmware_bridge.message import DEFAULT_CAN_ID
from firmware_bridge.sources import open_bus
from firmware_bridge.url import Url


def _own_sink(text: str, address: int) -> str:
    url, (place, _, query) = Url.parse(text), text.partition("?")
    if url.scheme.startswith("mqtt"):
        return f"{place.rstrip('/')}/{address}?{query}"
    if url.scheme == "can":
        first = int(url.take_number("id", DEFAULT_CAN_ID - 1, 0, 0x1FFFFFFF))
        # Under a short id, the message of days takes the next one.
        return f"{place}?{query}&id={first + address * (1 if first > 0x7FF else 2)}"
    if url.scheme == "http":
        return text
    raise EdgeRulError(
        f"{url.text}: the serial message does not say which pack it is about. "
        "With several packs, publish on CAN, MQTT or HTTP."
    )


class Rack:
    """As `Monitor`, for a source like `pace:///dev/ttyUSB0?address=1-16`.

    Each pack's state lies in a folder under `state`, named by its address.
    """

    def __init__(
        self,
        model: ModelLike,
        source: str,
        state: str | os.PathLike[str],
        publish: Sequence[str] = (),
        *,
        cell: str | None = None,
        **settings: Any,
    ) -> None:
        model, self.monitors = life_estimator(model), list[Monitor]()
        with ExitStack() as resources:
            for address, own in open_bus(source, wait=True).items():
                resources.callback(own.close)
                sinks = [_own_sink(url, address) for url in publish]
                name, folder = f"{cell or 'pack'}-{address}", Path(state, str(address))
                monitor = Monitor(model, own, folder, sinks, cell=name, **settings)
                self.monitors.append(resources.enter_context(monitor))
            self._resources = resources.pop_all()

    def __enter__(self) -> "Rack":
        return self

    def __exit__(self, *exception: object) -> None:
        self._resources.close()

    def stop(self) -> None:
        self.monitors[0].stop()

    def run(self, duration_s: float | None = None) -> list[Estimate]:
        run_together(self.monitors, duration_s)
        return [monitor.estimate for monitor in self.monitors]
