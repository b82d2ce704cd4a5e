"""Installing a Python service on a device over SSH."""

from export.flash.release import Release, flash_release
from export.flash.ssh import Device, DeviceError, rollback

__all__ = ["Device", "DeviceError", "Release", "flash_release", "rollback"]
