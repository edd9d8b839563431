"""Simulator, daemon and an embedded broker in one process, on loopback."""

import asyncio
import logging
import math
import socket
import subprocess
import sys
import time
import warnings
from dataclasses import replace
from datetime import UTC, datetime
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from rich.console import Console

from tofstream.analysis.vocabulary.records import IntervalResult, Layout, flag_names
from tofstream.daemon.service import Service
from tofstream.simulator.aerosol import AerosolInlet
from tofstream.simulator.catalogue import INSTRUMENTS
from tofstream.simulator.cims import IODIDE_SENSITIVITIES, NITRATE_COEFFICIENT
from tofstream.simulator.instrument import Instrument
from tofstream.sinks.common.alerts import Record
from tofstream.sinks.common.sink import SinkState
from tofstream.sources.stream.publisher import Publisher
from tofstream.station.station import make_station

# Short enough to watch: one sample and one background period make an interval.
_INTERVAL_SECONDS = 10.0
_SPECIES_SHOWN = 5
_SHOWN_BY_PROFILE = {
    "ptr": ("CH5O+", "C3H7O+", "C5H9+", "C7H9+"),
    "iodide": ("I(HNO3)-", "I(CH2O2)-", "I(N2O5)-", "I(C6H10O5)-"),
    "nitrate": ("H2SO4", "MSA", "(C10H14O7)NO3-", "(C10H16O9)NO3-"),
    "generic": ("H2O+", "N2+", "O2+", "Ar+"),
}
_CIMS_CALIBRATIONS = {
    "iodide": {"sensitivities": IODIDE_SENSITIVITIES},
    "nitrate": {"coefficient": NITRATE_COEFFICIENT},
}


class _Terminal:
    """Prints each interval as it ends."""

    name = "terminal"
    state = SinkState(up=True)

    def __init__(self, console: Console, shown: tuple[str, ...]) -> None:
        self._console = console
        self._shown = shown
        self._intervals: asyncio.Queue[IntervalResult | None] = asyncio.Queue()
        self._loop = asyncio.get_running_loop()
        self.layout: Layout

    def offer(self, record: Record) -> None:
        if isinstance(record, IntervalResult) and self._intervals.qsize() < 100:
            self._loop.call_soon_threadsafe(self._intervals.put_nowait, record)

    def close(self) -> None:
        self._intervals.put_nowait(None)

    async def run(self) -> None:
        while (interval := await self._intervals.get()) is not None:
            await asyncio.to_thread(self._console.print, self._line(interval))

    def _line(self, interval: IntervalResult) -> str:
        species = self.layout.species
        places = [species.index(name) for name in self._shown or species[:_SPECIES_SHOWN]]
        values = "  ".join(f"{species[k]} {_rounded(interval.value[k], interval.sigma[k])}" for k in places)
        start = datetime.fromtimestamp(interval.time, UTC)
        line = f"{start:%H:%M:%S}  {values} {self.layout.species_units[places[0]]}"
        flags = ", ".join(flag_names(interval.flags))
        return f"{line}  ({flags})" if flags else line


def _rounded(value: float, sigma: float) -> str:
    if not np.isfinite(value + sigma):
        return "-"
    if abs(value) >= 1e5:
        return f"{value:.2e} ± {sigma:.1e}"
    if value == round(value):
        return f"{value:.0f}"
    for_two_digits = 1 - math.floor(math.log10(max(sigma, 1e-3)))
    decimals = min(max(for_two_digits, 0), 2)
    return f"{value:.{decimals}f} ± {sigma:.{decimals}f}"


def _free_port(preferred: int) -> int:
    with socket.socket() as probe:
        try:
            probe.bind(("127.0.0.1", preferred))
        except OSError:
            probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


async def _start_broker(port: int) -> Any:
    """None if the `demo` extra is not installed."""
    try:
        from amqtt.broker import Broker
    except ImportError:
        return None
    for name in ("amqtt", "transitions"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    listeners = {"default": {"type": "tcp", "bind": f"127.0.0.1:{port}"}}
    plugins = {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        broker = Broker({"listeners": listeners, "plugins": plugins})
    await broker.start()
    return broker


def _sections(endpoint: str, out: Path, mqtt_url: str, aerosol: dict[str, float]) -> dict[str, Any]:
    """The demo's station file."""
    return {
        "instrument": {"name": "demo"},
        "source": {"endpoint": endpoint},
        "species": {"interval": _INTERVAL_SECONDS},
        "aerosol": aerosol,
        "archive": {"directory": str(out)},
        "mqtt": {"url": mqtt_url},
        "prometheus": {"listen": f"127.0.0.1:{_free_port(9464)}"},
        "monitor": {"listen": f"tcp://127.0.0.1:{_free_port(5557)}"},
    }


def _open_window(feed: str) -> subprocess.Popen[bytes]:
    """Not through asyncio: on Windows, the selector loop that MQTT needs can start no process."""
    return subprocess.Popen([sys.executable, "-m", "tofstream", "monitor", feed])


async def run_demo(
    profile: str, seconds: float | None, speed: float, out: Path, monitor: bool, console: Console, stop: asyncio.Event
) -> None:
    instrument = INSTRUMENTS[profile]()
    efficiency = {}
    if isinstance(instrument, Instrument) and isinstance(instrument.contents, AerosolInlet):
        inlet = instrument.contents
        inlet = replace(
            inlet, half_cycle_seconds=_INTERVAL_SECONDS / 2, transition_seconds=inlet.transition_seconds / 2
        )
        efficiency = {"ionisation_efficiency": inlet.ions_per_picogram}
        instrument = replace(instrument, contents=inlet)
    port = _free_port(0)
    broker = await _start_broker(port)
    mqtt_url = f"mqtt://127.0.0.1:{port}" if broker else ""
    with Publisher("tcp://127.0.0.1:*") as publisher:
        sections = _sections(publisher.endpoint, out, mqtt_url, efficiency)
        sections["cims"] = _CIMS_CALIBRATIONS.get(profile, {})
        terminal = _Terminal(console, _SHOWN_BY_PROFILE.get(profile, ()))
        service = Service(make_station(sections, profile), [terminal])
        terminal.layout = service.layout
        console.print(f"Simulated {profile} instrument. Ctrl-C stops it.")
        console.print(f"Archive  {out}\nMetrics  {service.metrics.url if service.metrics else ''}/metrics")
        if broker:
            console.print(f"MQTT     {mqtt_url}, topics tofstream/demo/#")
        else:
            console.print("MQTT     off; the `demo` extra brings a broker")

        def stop_unless_crashed(closed: asyncio.Task[int]) -> None:
            if closed.cancelled() or closed.result() == 0:
                stop.set()

        feed = sections["monitor"]["listen"]
        console.print(f"Window   tofstream monitor {feed}")
        window = None
        if monitor:
            window = _open_window(feed)
            closed = asyncio.create_task(asyncio.to_thread(window.wait))
            closed.add_done_callback(stop_unless_crashed)

        def simulate() -> None:
            publisher.wait_for_subscriber()
            start = time.time() // _INTERVAL_SECONDS * _INTERVAL_SECONDS
            count = None if seconds is None else math.ceil(seconds / instrument.duration)
            run = islice(instrument.run(0, start, f"demo-{time.time():.0f}"), count)
            publisher.publish((spectrum for spectrum, _ in run), speed)
            publisher.stop.wait(0.3)  # for the last spectrum to arrive

        simulation = asyncio.create_task(asyncio.to_thread(simulate))
        simulation.add_done_callback(lambda _: stop.set())
        try:
            await service.run(stop)
        finally:
            publisher.stop.set()
            await simulation
            if window is not None and window.returncode is None:
                window.terminate()
                await closed
            if broker is not None:
                await broker.shutdown()
