"""The live page: a small read-only server on its own threads, which no monitor waits for."""

import errno
import ipaddress
import json
import logging
import socket
import socketserver
import threading
import time
from contextlib import suppress
from http.server import BaseHTTPRequestHandler
from typing import Any, ClassVar
from urllib.parse import urlsplit

from edge_rul.errors import EdgeRulError
from edge_rul.features.incremental_capacity import IncrementalCapacity
from edge_rul.report.json_rows import json_rows
from edge_rul.report.markup import LIVE_POLICY
from edge_rul.report.metrics import metrics
from edge_rul.report.now import IcCurve, Now, now_section
from edge_rul.report.pack import PackReport
from edge_rul.report.pack_page import NOW_PLACE, listed_page, starting_page, whole_page
from edge_rul.samples import Samples
from firmware_bridge.url import Url

_log = logging.getLogger(__name__)

MAX_CLIENTS = 16
CLIENT_S = 5.0
_PAUSE_S = 0.02  # between clients, so that a flood cannot take the monitor's processor
_RETRY_S = 5.0
_CURVE_S = 1.0  # between updates of the IC curve
_HTML, _TEXT = "text/html; charset=utf-8", "text/plain; charset=utf-8"
Reply = tuple[int, str, str]


def _is_loopback(host: str | None) -> bool:
    with suppress(ValueError):
        return ipaddress.ip_address(host or "").is_loopback
    return host == "localhost"


class _Handler(BaseHTTPRequestHandler):
    server: "_Server"

    def do_GET(self) -> None:
        # A page from elsewhere can reach loopback under its own name, by changing its DNS record.
        named = self.headers.get("Host", "localhost")
        if self.server.is_private and not _is_loopback(urlsplit(f"//{named}").hostname):
            code, kind, text = 421, _TEXT, "Open this page as localhost or 127.0.0.1.\n"
        else:
            code, kind, text = self.server.reply(self.path.partition("?")[0])
        body = text.encode(errors="replace")
        self.send_response(code)
        self.send_header("Content-Type", kind)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Content-Security-Policy", LIVE_POLICY)
        self.send_header("X-Content-Type-Options", "nosniff")
        self.send_header("Cache-Control", "no-store")
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)

    def do_HEAD(self) -> None:
        self.do_GET()

    def log_message(self, format: str, *args: Any) -> None:
        _log.debug("%r", args)


class _Server(socketserver.ThreadingTCPServer):
    allow_reuse_address = daemon_threads = True
    request_queue_size = 2 * MAX_CLIENTS

    def __init__(self, host: str, port: int) -> None:
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        super().__init__((host, port), _Handler, bind_and_activate=False)
        self.is_private = _is_loopback(host)
        self.reports: dict[object, PackReport | None] = {}
        self.latest: dict[object, Now] = {}
        self._replies: dict[str, Reply] = {}
        self._deadlines_s: dict[Any, float] = {}
        self._stopped = threading.Event()

    def listen(self, wait: bool) -> None:
        try:
            self.server_bind()
        except OSError as error:
            if not (wait and error.errno == errno.EADDRNOTAVAIL):
                raise
            _log.warning("This machine has no address %s yet. Waiting.", self.server_address[0])
            threading.Thread(target=self._serve_later, daemon=True).start()
        else:
            self.server_activate()
            threading.Thread(target=self._serve, daemon=True).start()

    def _serve_later(self) -> None:
        while not self._stopped.wait(_RETRY_S):
            with suppress(OSError):
                self.listen(wait=False)
                return

    def _serve(self) -> None:
        self.timeout = 0.2
        while not self._stopped.wait(_PAUSE_S):
            with suppress(OSError, ValueError):  # closed meanwhile
                self.handle_request()
            for client, deadline_s in list(self._deadlines_s.items()):
                if time.monotonic() > deadline_s:
                    self._drop(client)

    def stop(self) -> None:
        self._stopped.set()
        self._drop(self.socket)
        self.server_close()

    def _drop(self, client: Any) -> None:
        self._deadlines_s.pop(client, None)
        with suppress(OSError):
            client.shutdown(socket.SHUT_RDWR)

    def verify_request(self, request: Any, client_address: Any) -> bool:
        """The oldest client makes room, so that idle ones cannot shut the owner out."""
        if len(clients := list(self._deadlines_s)) >= MAX_CLIENTS:
            self._drop(clients[0])
        self._deadlines_s[request] = time.monotonic() + CLIENT_S
        return True

    def close_request(self, request: Any) -> None:
        self._deadlines_s.pop(request, None)
        super().close_request(request)

    def handle_error(self, request: Any, client_address: Any) -> None:
        _log.debug("A request failed.", exc_info=True)

    def show(self, owner: object, report: PackReport) -> None:
        self.reports[owner] = report
        self._replies = {}

    def reply(self, path: str) -> Reply:
        """Each is drawn once per estimate, however many ask. Only the latest reading is not."""
        replies = self._replies
        if not any(list(self.reports.values())):
            is_page = path == "/" or path.startswith("/pack/")
            return (503, _HTML, starting_page()) if is_page else (503, _TEXT, "starting\n")
        if path not in replies and (found := self._draw(path)):
            replies[path] = found
        unknown = 404, _TEXT, "Try /, /estimate.json, /healthz or /metrics.\n"
        code, kind, text = replies.get(path, unknown)
        if kind == _HTML and NOW_PLACE in text:
            shown = [(owner, own) for owner, own in list(self.reports.items()) if own]
            owner, report = shown[int(path.rpartition("/")[2] or 1) - 1]
            text = text.replace(NOW_PLACE, now_section(self.latest.get(owner), report))
        return code, kind, text

    def _draw(self, path: str) -> Reply | None:
        reports = [report for report in list(self.reports.values()) if report]
        if path == "/":
            return 200, _HTML, whole_page(reports, live=True)
        if path == "/estimate.json":
            rows = json_rows(reports, worst_first=False)
            return 200, "application/json", json.dumps(rows if len(self.reports) > 1 else rows[0])
        if path == "/healthz":
            quiet = sum(report.is_stale for report in reports)
            return (503, _TEXT, f"{quiet} without readings\n") if quiet else (200, _TEXT, "ok\n")
        if path == "/metrics":
            kind = "text/plain; version=0.0.4; charset=utf-8"
            return 200, kind, metrics([report.estimate for report in reports])
        pages = {f"/pack/{number}": number for number in range(1, len(reports) + 1)}
        return (200, _HTML, listed_page(reports, pages[path])) if path in pages else None


def _address(text: str) -> tuple[str, int]:
    url = Url.parse(text)
    url.refuse_leftovers()
    with suppress(ValueError):
        parts = urlsplit(f"//{url.target}")
        if parts.port and parts.path in ("", "/") and not parts.username:
            return parts.hostname or "127.0.0.1", parts.port
    raise EdgeRulError(f"{url.text}: give an address and a port, as in http://127.0.0.1:8080.")


class LivePage:
    """One pack's place on a page. Packs of one process that name the same address share it."""

    _servers: ClassVar[dict[tuple[str, int], _Server]] = {}

    def __init__(self, url: str, wait: bool = False) -> None:
        self._address = _address(url)
        if self._address not in self._servers:
            server = _Server(*self._address)
            try:
                server.listen(wait)
            except OSError as error:
                server.server_close()
                raise EdgeRulError(
                    f"{url}: cannot listen there ({error.strerror}). Give an address of this "
                    "machine, and a free port over 1023."
                ) from error
            self._servers[self._address] = server
        self._server = self._servers[self._address]
        self._server.reports[self] = None
        self._curve: IcCurve | None = None
        self._curve_s = 0.0

    def show(self, report: PackReport) -> None:
        self._server.show(self, report)

    def watch(self, samples: Samples, curves: IncrementalCapacity) -> None:
        """Takes the latest readings. The last charge's IC curve stays until the next begins."""
        if curves.in_use and time.monotonic() - self._curve_s >= _CURVE_S:
            self._curve, self._curve_s = IcCurve.of(curves) or self._curve, time.monotonic()
        self._server.latest[self] = Now(samples, time.time(), self._curve)

    def close(self) -> None:
        del self._server.reports[self]
        self._server.latest.pop(self, None)
        if not self._server.reports:
            self._servers.pop(self._address).stop()
