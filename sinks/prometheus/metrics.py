"""A status of the daemon as Prometheus's text."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from tofstream.analysis.vocabulary.records import Flag, Layout, resolving_power_at
from tofstream.sinks.common.alerts import severity_of
from tofstream.sinks.common.findings import findings_of
from tofstream.sinks.common.status import Status

_HEALTH_CODES = {"ok": 0, "warning": 1, "critical": 2}


def _family(
    name: str, meaning: str, labels: Sequence[str], readings: Iterable[tuple[Any, ...]], counter: bool = False
) -> Metric:
    """Each reading is its labels and then its value. One that is not finite is left out."""
    kind = CounterMetricFamily if counter else GaugeMetricFamily
    family = kind(f"tofstream_{name}", meaning, labels=labels)
    for *label_values, value in readings:
        if math.isfinite(value):
            family.add_metric(label_values, float(value))
    return family


class _Collected(NamedTuple):
    """Families in the form that `generate_latest` takes."""

    families: Iterable[Metric]

    def collect(self) -> Iterable[Metric]:
        return self.families


def _text_of(*families: Metric) -> bytes:
    return generate_latest(_Collected(families))


class _LongGauge:
    """One with a line for each ion or species. The library writes the labels once, since that takes it 6 µs a line."""

    def __init__(self, name: str, meaning: str, **labels: Sequence[str]) -> None:
        zeros = ((*values, 0) for values in zip(*labels.values(), strict=True))
        lines = _text_of(_family(name, meaning, list(labels), zeros)).decode().split("\n")[:-1]
        self._comments = "".join(f"{line}\n" for line in lines if line.startswith("#"))
        self._starts = [line.rpartition(" ")[0] for line in lines if not line.startswith("#")]

    def text(self, values: Any) -> bytes:
        readings = zip(self._starts, values.astype(float).tolist(), strict=True)
        lines = [f"{start} {value}\n" for start, value in readings if math.isfinite(value)]
        return (self._comments + "".join(lines)).encode()


class StatusMetrics:
    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        of_ions = partial(_LongGauge, ion=layout.ions)
        self._ion_rate = of_ions("ion_rate", "Ions per second in the last spectrum.")
        self._ion_sigma = of_ions("ion_rate_sigma", "Its standard deviation.")
        self._ion_flags = of_ions("ion_flags", "Doubts about it, as a bit mask.")
        of_species = partial(_LongGauge, species=layout.species, unit=layout.species_units)
        self._species_value = of_species("species_concentration", "Mean over the last interval.")
        self._species_sigma = of_species("species_sigma", "Its standard deviation.")
        self._species_limit = of_species("species_detection_limit", "Its detection limit.")

    def text(self, status: Status) -> bytes:
        parts = [_text_of(*self._of_daemon(status), *self._of_results(status))]
        if status.row is not None:
            ions = status.row.ions
            parts += self._ion_rate.text(ions.rate), self._ion_sigma.text(ions.sigma), self._ion_flags.text(ions.flags)
        if status.interval is not None:
            parts += (
                self._species_value.text(status.interval.value),
                self._species_sigma.text(status.interval.sigma),
                self._species_limit.text(status.interval.detection_limit),
            )
        return b"".join(parts)

    def _of_daemon(self, status: Status) -> Iterator[Metric]:
        def per_sink(attribute: str) -> list[tuple[str, float]]:
            return [(name, getattr(state, attribute)) for name, state in status.sinks.items()]

        yield _family("spectra_received", "Messages received.", [], [(status.received,)], counter=True)
        yield _family("spectra_processed", "Spectra analysed.", [], [(status.processed,)], counter=True)
        yield _family("spectra_lost", "Spectra never analysed.", ["reason"], status.lost.items(), counter=True)
        yield _family("backlog_spectra", "Spectra waiting for the analysis.", [], [(status.backlog,)])
        yield _family("health", "0 ok, 1 warning, 2 critical.", [], [(_HEALTH_CODES[status.level],)])
        yield _family("sink_up", "Whether a sink delivers.", ["sink"], per_sink("up"))
        yield _family("sink_queued_results", "Results waiting for a sink.", ["sink"], per_sink("queued"))
        yield _family(
            "sink_dropped", "Results that a sink never delivered.", ["sink"], per_sink("dropped"), counter=True
        )
        yield _family("events", "Irregularities that cost no spectrum.", ["event"], status.events.items(), counter=True)
        yield _family("backfill_pending_spectra", "Spectra that have yet to be fetched.", [], [(status.behind,)])
        yield _family("silence_seconds", "Time since the last spectrum arrived.", [], [(status.silence_seconds,)])
        yield _family(
            "alert_active",
            "Whether an alert is raised.",
            ["alert", "subject", "severity"],
            [(name, subject, severity_of(name), alert is not None) for (name, subject), alert in status.alerts.items()],
        )
        if status.disk is not None:
            yield _family("disk_free_bytes", "Free space on the archive's disk.", [], [(status.disk.free_bytes,)])
        if status.disk_days_left is not None:
            yield _family("disk_left_seconds", "Until the reserve is reached.", [], [(86400 * status.disk_days_left,)])
        is_maintenance = status.maintenance_until is not None
        yield _family("maintenance", "Whether the instrument's alerts are held back.", [], [(is_maintenance,)])
        if status.last_spectrum is not None:
            _, _, start = status.last_spectrum
            yield _family("last_spectrum_timestamp_seconds", "Start of the last spectrum.", [], [(start,)])

    def _of_results(self, status: Status) -> Iterator[Metric]:
        layout = self._layout

        def each(names: Sequence[str], *columns: Any) -> Iterator[tuple[Any, ...]]:
            return zip(names, *columns, strict=True)

        def flags(raised: Flag) -> Mapping[str, bool]:
            return {str(flag.name).lower(): flag in raised for flag in Flag}

        row = status.row
        if row is not None:
            calibrated = not row.flags & (Flag.NO_CALIBRATION | Flag.CALIBRATION_HELD)
            yield _family("spectrum_flag", "Doubts about the last spectrum.", ["flag"], flags(row.flags).items())
            yield _family("calibration_locked", "Whether its calibrants were found.", [], [(calibrated,)])
            yield _family(
                "calibration_parameter",
                "bin = p1 * m^p3 + p2.",
                ["parameter"],
                each(("p1", "p2", "p3"), row.calibration),
            )
            yield _family(
                "calibration_error_ppm", "Error of m/z at the best calibrant.", [], [(row.calibration_sigma_ppm,)]
            )
            yield _family(
                "calibrant_residual_ppm",
                "Found minus true m/z.",
                ["ion"],
                each(layout.calibrants, row.calibrant_residual_ppm),
            )
            yield _family("guest_peaks", "Unlisted peaks that are fitted with them.", [], [(row.guests.mz.size,)])
        model = status.model
        if model is not None:
            states = [state.name.lower() for state in model.calibrant_state]
            power = resolving_power_at(layout.calibrant_mz, model.resolving_power)
            yield _family(
                "calibrant_state",
                "Used, or why not.",
                ["ion", "state"],
                each(layout.calibrants, states, [1] * len(states)),
            )
            yield _family(
                "resolving_power", "Of the model, at each calibrant.", ["ion"], each(layout.calibrants, power)
            )
        interval = status.interval
        if interval is not None:
            yield _family("species_timestamp_seconds", "Start of the last interval.", [], [(interval.time,)])
            yield _family("species_flag", "Doubts about the last interval.", ["flag"], flags(interval.flags).items())
            known = [finding for finding in findings_of(layout, interval) if finding.is_known]
            names = [finding.check.name for finding in known]
            for name, meaning, readings in (
                ("value", "What a self-check measured in the last interval.", [one.verdict.value for one in known]),
                ("sigma", "Its standard deviation.", [one.verdict.sigma for one in known]),
                ("failed", "Whether the check failed.", [one.has_failed for one in known]),
            ):
                yield _family(f"check_{name}", meaning, ["check"], each(names, readings))
