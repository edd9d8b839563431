"""The alerts that there are beside those of the self-checks, and the record of one being raised or cleared."""

from dataclasses import dataclass
from typing import Any, Literal

from tofstream.analysis.vocabulary.records import Result

Severity = Literal["warning", "critical"]

# With what to do about each. docs/operations.md has the same table.
ALERTS: dict[str, tuple[Severity, str]] = {
    "no_data": ("critical", "Check that the acquisition and its bridge are running."),
    "calibration_lost": ("critical", "Check the high voltages and the ion source, then the list of calibrants."),
    "calibration_drifting": ("warning", "Check the room's temperature and the analyser's voltages."),
    "resolving_power_falling": ("warning", "Check the vacuum, then tune the analyser."),
    "airbeam_falling": ("warning", "Check the inlet for a clog, then the filament and the detector's gain."),
    "reagent_falling": ("warning", "Check the reagent's supply and the ioniser, then the inlet's flows."),
    "poor_fits": ("warning", "Look at the worst fits, and add the missing ions to the list."),
    "saturation": ("warning", "Dilute the sample, or lower the detector's gain."),
    "aux_out_of_range": ("warning", "Check that part of the instrument, and its sensor."),
    "backlog": ("warning", "Free the processor, or record fewer spectra a second."),
    "disk_low": ("warning", "Move old files away, or set archive.keep_days."),
    "disk_full": ("critical", "Free some space; writing resumes by itself."),
    "sink_down": ("warning", "The log says why. Results wait for the sink, up to a limit."),
    "stalled": ("critical", "Check the archive's disk and the rights to its folder, then restart the daemon."),
    "species_high": ("warning", "Follow the station's procedure for this species."),
}


def severity_of(name: str) -> Severity:
    """That of a self-check is a warning."""
    return ALERTS[name][0] if name in ALERTS else "warning"


@dataclass(frozen=True)
class Alert:
    """One alert being raised (`active`) or cleared."""

    time: float  # the daemon's clock, in Unix seconds
    run: str  # with seq, the last spectrum before it
    seq: int
    name: str
    subject: str  # the trace, sink or species, if any
    active: bool
    message: str
    advice: str = ""  # what the operator should do about it; needed only for a name that ALERTS lacks

    def __post_init__(self) -> None:
        if self.name in ALERTS:
            object.__setattr__(self, "advice", ALERTS[self.name][1])

    @property
    def severity(self) -> Severity:
        """It follows from the name."""
        return severity_of(self.name)

    def summary(self) -> dict[str, Any]:
        """As MQTT and `/health` show it."""
        state = "raised" if self.active else "cleared"
        return vars(self) | {"state": state, "severity": self.severity}


Record = Result | Alert
