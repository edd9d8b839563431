"""What the panels share."""

from typing import Any

from PySide6.QtCore import Qt, Signal
from PySide6.QtWidgets import QHBoxLayout, QLabel, QSizePolicy, QVBoxLayout, QWidget

from .scene import Scene

Table = dict[str, Any]  # columns by their headings


def plain_label(text: str = "", shrinks: bool = False) -> QLabel:
    """A station's own words must never be read as markup."""
    label = QLabel(text, textFormat=Qt.TextFormat.PlainText)
    if shrinks:
        label.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
    return label


class Panel(QWidget):
    """A title with controls, over plots. `needs` names the parts of the scene that it shows."""

    needs: frozenset[str]
    changed = Signal()  # by the operator

    def __init__(self, title: str, *controls: QWidget) -> None:
        super().__init__()
        self.title = plain_label(title, shrinks=True)
        self.column = QVBoxLayout(self)
        row = QHBoxLayout()
        font = self.title.font()
        font.setBold(True)
        self.title.setFont(font)
        row.addWidget(self.title, 1)
        for control in controls:
            row.addWidget(control)
        self.column.setContentsMargins(4, 2, 4, 2)
        self.column.setSpacing(2)
        self.column.addLayout(row)

    def draw(self, scene: Scene) -> None:
        """Called while it is visible, when a part that it needs has changed."""
        raise NotImplementedError

    def table(self, scene: Scene) -> Table:
        """What it shows, for a spreadsheet."""
        raise NotImplementedError
