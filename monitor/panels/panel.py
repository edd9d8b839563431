"""What the panels share."""

from collections.abc import Mapping
from typing import Any

from PySide6.QtCore import Qt, Signal
from PySide6.QtWidgets import QHBoxLayout, QLabel, QSizePolicy, QTableWidget, QTableWidgetItem, QVBoxLayout, QWidget

from .scene import Scene

Table = dict[str, Any]  # columns by their headings


def plain_label(text: str = "", shrinks: bool = False) -> QLabel:
    """A station's own words must never be read as markup."""
    label = QLabel(text, textFormat=Qt.TextFormat.PlainText)
    if shrinks:
        label.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
    return label


def list_view(columns: Mapping[str, tuple[str, str]], padding_pixels: int) -> QTableWidget:
    """A table to choose rows from. Each heading comes with its meaning, and the widest text that it is made for."""
    view = QTableWidget(0, len(columns))
    view.setSelectionBehavior(QTableWidget.SelectionBehavior.SelectRows)
    view.setEditTriggers(QTableWidget.EditTrigger.NoEditTriggers)
    view.setShowGrid(False)
    view.setWordWrap(False)
    view.verticalHeader().hide()
    view.verticalHeader().setDefaultSectionSize(view.fontMetrics().height() + 6)
    for column, (heading, (meaning, widest)) in enumerate(columns.items()):
        item = QTableWidgetItem(heading)
        item.setToolTip(meaning)
        view.setHorizontalHeaderItem(column, item)
        view.setColumnWidth(column, view.fontMetrics().horizontalAdvance(widest) + padding_pixels)
    view.horizontalHeader().setStretchLastSection(True)
    return view


def rows_in_view(view: QTableWidget) -> slice:
    first = max(view.rowAt(0), 0)
    return slice(first, first + view.height() // view.verticalHeader().defaultSectionSize() + 1)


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
