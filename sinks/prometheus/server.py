"""`/metrics`, `/health` and the status page at `/`. Each reads one snapshot of the daemon for each request."""

import contextlib
import ctypes
import socket
import sys
import threading
from collections.abc import Callable
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest

from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.records import Layout
from tofstream.sinks.common.status import Status
from tofstream.sinks.common.strict_json import to_json

from .metrics import StatusMetrics
from .windows_process import WindowsProcessCollector

_TEXT_FORMAT = "text/plain; version=0.0.4; charset=utf-8"


class MetricsServer:
    """Serves on `listen`, a host:port, from its own threads until `close`."""

    def __init__(
        self,
        listen: str,
        layout: Layout,
        status: Callable[[], Status],
        registry: CollectorRegistry,
        page: Callable[[], bytes] | None = None,
    ) -> None:
        metrics = StatusMetrics(layout)
        if sys.platform == "win32":
            registry.register(WindowsProcessCollector(ctypes.WinDLL("kernel32")))
        else:
            ProcessCollector(registry=registry)

        class Handler(BaseHTTPRequestHandler):
            timeout = 10

            def do_GET(self) -> None:
                path = self.path.partition("?")[0]
                if path == "/metrics":
                    self._reply(200, _TEXT_FORMAT, generate_latest(registry) + metrics.text(status()))
                elif path == "/health":
                    now = status()
                    code = 503 if now.level == "critical" else 200
                    self._reply(code, "application/json", to_json(now.summary()))
                elif path == "/" and page is not None:
                    self._reply(200, "text/html; charset=utf-8", page())
                else:
                    self._reply(404, "text/plain", b"Try /, /metrics or /health.\n")

            def _reply(self, code: int, kind: str, body: bytes) -> None:
                self.send_response(code)
                self.send_header("Content-Type", kind)
                self.send_header("Content-Length", str(len(body)))
                self.send_header("Cache-Control", "no-store")
                with contextlib.suppress(ConnectionError):  # a browser may leave at any moment
                    self.end_headers()
                    self.wfile.write(body)

            def log_message(self, format: str, *args: Any) -> None:
                """A scrape is no news."""

        host, _, port = listen.rpartition(":")

        class Server(ThreadingHTTPServer):
            address_family = socket.AF_INET6 if "[" in host else socket.AF_INET

        try:
            self._server = Server((host.strip("[]"), int(port)), Handler)
        except OSError as error:
            raise UserError(
                f"prometheus.listen: cannot listen on {listen} ({error.strerror}); choose another port"
            ) from None
        self.url = f"http://{host}:{self._server.server_port}"
        threading.Thread(target=self._server.serve_forever, args=(0.25,), name="metrics", daemon=True).start()

    def close(self) -> None:
        """Stops serving, and frees the port."""
        self._server.shutdown()
        self._server.server_close()
