"""Colours."""

from dataclasses import dataclass

from PySide6.QtGui import QColor, QPalette

# As the aerosol field has them.
_SPECIES = {"Org": "#1a9c2e", "SO4": "#e02020", "NO3": "#2a62ff", "NH4": "#ff9400", "Chl": "#ff5fc8"}
_SERIES = ("#1f8fd6", "#e6781e", "#21a67a", "#d1495b", "#9467d6", "#b8a000", "#17becf", "#b5715a", "#e377c2", "#7f9c2a")
GUEST_COLOUR = "#c23bd4"
LEVELS = {"ok": "#1b7f3b", "warning": "#b86200", "critical": "#c1121f", "unknown": "#5f6670"}


def series_colour(place: int) -> str:
    """For the series at that place in a plot."""
    return _SERIES[place % len(_SERIES)]


def species_colour(name: str, place: int) -> str:
    """The customary one, if the species has one."""
    return _SPECIES.get(name) or series_colour(place)


def faint(colour: str, opacity: float) -> QColor:
    """`opacity` runs from 0 to 1."""
    faded = QColor(colour)
    faded.setAlphaF(opacity)
    return faded


@dataclass(frozen=True)
class Theme:
    """The colours of plots, of what surrounds them, and of text."""

    paper: str
    panel: str
    ink: str
    pale_ink: str

    @property
    def palette(self) -> QPalette:
        palette = QPalette(QColor(self.panel), QColor(self.panel))
        role = QPalette.ColorRole
        for roles, colour in (
            ((role.Base, role.ToolTipBase), self.paper),
            ((role.AlternateBase,), self.panel),
            ((role.WindowText, role.Text, role.ButtonText, role.ToolTipText), self.ink),
            ((role.PlaceholderText,), self.pale_ink),
            ((role.Highlight,), "#2f6fc4"),
            ((role.HighlightedText,), "#ffffff"),
        ):
            for one in roles:
                palette.setColor(one, QColor(colour))
        return palette


THEMES = {
    "light": Theme("#ffffff", "#f0f1f3", "#1d2127", "#69707a"),
    "dark": Theme("#15181c", "#24282e", "#e4e7eb", "#9aa2ad"),
}
