"""`flash --hosts`: a release goes to a few trial devices first, and only then to the rest.

The host keeps no record of a roll-out. A release's name is a hash of its contents, so a device
that runs that name is done, and a second run finds what is left by asking.
"""

import logging
import os
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from edge_rul.device.deploy import release_of
from edge_rul.errors import EdgeRulError
from edge_rul.fleet.hosts import DEVICE_SCRIPT, PARALLEL, Host, HostResult, on_each, unattended
from export.flash.release import Installer, Plan, Release
from export.flash.ssh import DeviceError

_log = logging.getLogger(__name__)

TRIAL_DEVICES = 2
TRIAL_S = 75.0  # a monitor stores its status once a minute
_MOST_LOST_IN_TRIAL = 2  # more may be the release's doing
_HOST_FIELD = "{host}"


def _releases(
    bundle: str | os.PathLike[str], hosts: Sequence[Host], settings: Mapping[str, Any]
) -> dict[str, Release]:
    """Every host's, so that a wrong setting is found before any device is touched."""

    def filled(value: Any, host: Host) -> Any:
        if isinstance(value, list | tuple):
            return [filled(item, host) for item in value]
        return value.replace(_HOST_FIELD, host.folder_name) if isinstance(value, str) else value

    releases, contents = {}, dict[bytes, bytes]()
    for host in hosts:
        own = {name: filled(value, host) for name, value in {**settings, **host.settings}.items()}
        try:
            release = release_of(bundle, own)
        except EdgeRulError as error:
            raise EdgeRulError(f"{host.name}: {error}") from error
        shared = {path: contents.setdefault(data, data) for path, data in release.files.items()}
        releases[host.name] = replace(release, files=shared)  # one bundle in memory, not one each
    return releases


def _is_reading(host: Host) -> bool | None:
    """Whether its monitor last stored that a pack answers. None if it has stored nothing."""
    answer: bool | None = host.device.ask(DEVICE_SCRIPT, {"action": "hearing"})["is_reading"]
    return answer


class _Rollout:
    def __init__(self, installer: Installer, releases: dict[str, Release], parallel: int) -> None:
        self._installer, self._releases, self._parallel = installer, releases, parallel
        self._plans: dict[str, Plan] = {}
        self._processes: dict[str, str | None] = {}
        self._was_reading: dict[str, bool | None] = {}
        self.results: dict[str, HostResult] = {}

    def each(self, hosts: Sequence[Host], work: Callable[[Host], HostResult]) -> None:
        self.results |= {own.host: own for own in on_each(hosts, work, self._parallel)}

    def having(self, hosts: Sequence[Host], *results: str) -> list[Host]:
        return [host for host in hosts if self.results[host.name].result in results]

    def probe(self, host: Host) -> HostResult:
        plan = self._plans[host.name] = self._installer.plan(self._releases[host.name], host.device)
        current, self._processes[host.name] = plan.found["current"], plan.found["process"]
        if current == plan.name and plan.found["is_active"]:
            return HostResult(host.name, "unchanged", "It runs this release already.", current)
        return HostResult(host.name, "planned", f"It would get {plan.name}.", current)

    def install(self, host: Host) -> HostResult:
        plan = self._plans[host.name]
        answer = self._installer.install(self._releases[host.name], host.device, plan)
        self._processes[host.name] = answer["process"]
        _log.info("%s runs %s.", host.name, plan.name)
        return HostResult(host.name, "installed", release=plan.name)

    def _install_on_trial(self, host: Host) -> HostResult:
        self._was_reading[host.name] = _is_reading(host)
        return self.install(host)

    def _check(self, host: Host) -> HostResult:
        now = host.device.call("service")
        if not now["is_active"] or now["process"] != self._processes[host.name]:
            raise DeviceError("The service started, and then stopped or was restarted.")
        if host.name in self._was_reading and _is_reading(host) is False:
            if self._was_reading[host.name]:
                raise DeviceError("It read its pack before, and no longer does. Check --source.")
            return replace(self.results[host.name], detail="No pack answers it yet.")
        return self.results[host.name]

    def withdraw(self, host: Host) -> HostResult:
        answer = host.device.call("withdraw", name=self._plans[host.name].name)
        if not answer["was_running"]:
            return HostResult(host.name, "held back", "It had not switched.", answer["current"])
        detail = answer.get("note", "") if answer["current"] else "No service is installed now."
        return HostResult(host.name, "rolled back", detail, answer["current"])

    def withdraw_if_running(self, host: Host) -> HostResult:
        plan = self._plans[host.name]
        if (current := plan.found["current"]) != plan.name:
            return HostResult(host.name, "unchanged", "It does not run this release.", current)
        if not plan.found["previous"]:
            raise DeviceError("It has no earlier release to go back to.")
        return self.withdraw(host)

    def passes_trial(self, hosts: Sequence[Host], size: int, trial_s: float) -> bool:
        """Devices that run the release count. One that is cut off gives its place to the next."""
        on_trial, waiting = self.having(hosts, "unchanged")[:size], self.having(hosts, "planned")
        tried: list[Host] = []
        while waiting and (free := size - len(on_trial)):
            group, waiting = waiting[:free], waiting[free:]
            _log.info("Trying the release on %s.", ", ".join(host.name for host in group))
            self.each(group, self._install_on_trial)
            tried += group
            on_trial += self.having(group, "installed")
            lost = self.having(tried, "unreachable")
            if self.having(group, "failed") or len(lost) > _MOST_LOST_IN_TRIAL:
                self._roll_back(self.having(tried, "installed", "unreachable"))
                return False
        installed = self.having(tried, "installed")
        if on_trial:  # also those of an earlier run, which may have been stopped while watching
            _log.info("Watching the trial devices for %g s.", trial_s)
            time.sleep(trial_s)
        self.each(on_trial, self._check)
        if self.having(on_trial, "failed", "unreachable"):
            self._roll_back([*installed, *self.having(tried, "unreachable")])
            return False
        return True

    def _roll_back(self, hosts: list[Host]) -> None:
        """Also tries those that were cut off: a switch that has begun finishes without us."""
        _log.warning("The trial failed, so its devices go back, and no other is touched.")
        hosts = list({host.name: host for host in hosts}.values())
        for own in on_each(hosts, self.withdraw, self._parallel):
            before = self.results[own.host]
            if own.result in ("failed", "unreachable"):
                own = replace(own, detail=f"It may still run the new release: {own.detail}")
            if before.result == "failed":
                outcome = "It was rolled back." if own.result == "rolled back" else ""
                detail = " ".join(filter(None, (before.detail, outcome, own.detail)))
                own = replace(own, result="failed", detail=detail)
            self.results[own.host] = own


def flash_fleet(
    bundle: str | os.PathLike[str],
    hosts: Sequence[Host],
    settings: Mapping[str, Any],
    *,
    trial: int = TRIAL_DEVICES,
    trial_s: float = TRIAL_S,
    parallel: int = PARALLEL,
    offline: bool = False,
    dry_run: bool = False,
    rollback: bool = False,
) -> list[HostResult]:
    """Installs on every host that can be reached, and gives each one's result, in their order.

    Args:
        settings: As for `flash`. A host's own take their place, and `{host}` stands for its name.
        trial: The first so many get it first. If one fails, they go back and no other is touched.
        trial_s: How long they must then run, with no restart, and go on reading their packs.
        rollback: Takes this release off the devices that run it, in place of installing it.
    """
    if trial < 1 or not 0 <= trial_s < 1e6:
        raise EdgeRulError("A trial needs at least one device, and a time of 0 to 1e6 s.")
    hosts = unattended(hosts)
    releases = _releases(bundle, hosts, settings)
    with Installer(offline) as installer:
        rollout = _Rollout(installer, releases, parallel)
        rollout.each(hosts, rollout.probe)
        if dry_run:
            pass
        elif rollback:
            rollout.each(rollout.having(hosts, "planned", "unchanged"), rollout.withdraw_if_running)
        elif rollout.having(hosts, "planned") and rollout.passes_trial(hosts, trial, trial_s):
            rollout.each(rollout.having(hosts, "planned"), rollout.install)
    results = [rollout.results[host.name] for host in hosts]
    if dry_run:
        return [_as_planned_rollback(own) for own in results] if rollback else results
    held: dict[str, Any] = {"result": "held back", "detail": "The trial failed."}
    return [replace(own, **held) if own.result == "planned" else own for own in results]


def _as_planned_rollback(probed: HostResult) -> HostResult:
    if probed.result == "unchanged":
        return replace(probed, result="planned", detail="It would go back.")
    if probed.result == "planned":
        return replace(probed, result="unchanged", detail="It does not run this release.")
    return probed
