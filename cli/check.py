"""A daemon's health as a Nagios plugin gives it: one line, performance data after a bar, and an exit status."""

import http.client
import json
import urllib.error
import urllib.request
from typing import Any
from urllib.parse import urlsplit

OK, WARNING, CRITICAL, UNKNOWN = range(4)
_WORDS = ("OK", "WARNING", "CRITICAL", "UNKNOWN")
_MOST_BYTES = 1 << 20


def verdict(status: int, text: str, performance: str = "") -> tuple[int, str]:
    # A bar or a line feed in a station's own words would start the performance data.
    text = " ".join(text.replace("|", "/").split())
    line = f"TOFSTREAM {_WORDS[status]} - {text}"
    if performance:
        line += f" | {performance}"
    return status, line


def check(url: str, timeout_seconds: float) -> tuple[int, str]:
    try:
        parts = urlsplit(url if "://" in url else f"http://{url}")
        if parts.scheme not in ("http", "https") or not parts.hostname or parts.username or parts.port == 0:
            raise ValueError
    except ValueError:
        return verdict(UNKNOWN, "write a URL such as http://127.0.0.1:9464")
    base = parts.path.rstrip("/").removesuffix("/metrics").removesuffix("/health")
    url = parts._replace(path=f"{base}/health").geturl()
    try:
        health = _fetch_json(url, timeout_seconds)
        summary = "; ".join(health["reasons"]) or f"{health['processed']} spectra analysed"
        return verdict(("ok", "warning", "critical").index(health["state"]), summary, _performance(health))
    except OSError as error:
        return verdict(CRITICAL, f"no answer from {url}: {getattr(error, 'reason', error)}")
    except (ValueError, LookupError, TypeError, AttributeError, http.client.HTTPException):
        return verdict(UNKNOWN, f"{url} does not answer as a tofstream daemon does")


def _fetch_json(url: str, timeout_seconds: float) -> Any:
    without_proxy = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        response = without_proxy.open(url, timeout=timeout_seconds)
    except urllib.error.HTTPError as error:
        response = error  # a critical state comes with status 503
    with response:
        return json.loads(response.read(_MOST_BYTES))


def _performance(health: dict[str, Any]) -> str:
    readings = {
        "received": (health["received"], "c"),
        "processed": (health["processed"], "c"),
        "lost": (sum(health["lost"].values()) - health["lost"].get("duplicate", 0), "c"),
        "age": (health.get("silence"), "s"),
        "backlog": (health.get("backlog"), ""),
        "alerts": (len(health.get("alerts", ())), ""),
        "calibration_error_ppm": (health.get("calibration_error_ppm"), ""),
        "resolving_power": (health.get("resolving_power"), ""),
        "disk_free": (health.get("disk_free_bytes"), "B"),
    }
    fields = []
    for name, (value, unit) in readings.items():
        if value is not None:
            decimals = 0 if isinstance(value, int) else 2
            fields.append(f"{name}={value:.{decimals}f}{unit};;;0")
    return " ".join(fields)
