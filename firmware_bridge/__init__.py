"""Bytes to readings and estimates to bytes. The bridge reads a BMS and never commands it."""

from firmware_bridge.errors import BridgeError
from firmware_bridge.health_message import HealthMessage
from firmware_bridge.message import DaysMessage, EstimateMessage, Status
from firmware_bridge.reading import Reading
from firmware_bridge.sinks import open_sink
from firmware_bridge.sources import open_source

__all__ = [
    "BridgeError",
    "DaysMessage",
    "EstimateMessage",
    "HealthMessage",
    "Reading",
    "Status",
    "open_sink",
    "open_source",
]
