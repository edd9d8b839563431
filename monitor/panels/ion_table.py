"""The list of ions, with their latest rates."""

import html
import re
from collections.abc import Callable
from typing import cast

import numpy as np
from PySide6.QtCore import Qt, Signal
from PySide6.QtGui import QColor
from PySide6.QtWidgets import QLineEdit, QStyle, QTableWidget, QTableWidgetItem

from tofstream.analysis.vocabulary.records import IonFlag
from tofstream.monitor.drawing.theme import LEVELS
from tofstream.monitor.drawing.words import flag_words, moment, number
from tofstream.sinks.feed.wire import Tree

from .panel import Panel, Table, list_view, rows_in_view
from .scene import Scene
from .species import MOST_SERIES

# With the meaning of each, and the widest text that it is made for.
_COLUMNS = {
    "Ion": ("Tick it to plot it", "C10H17O2+"),
    "m/z": ("Exact", "888.888"),
    "Rate": ("In the last sample spectrum", "888888"),
    "Error": ("One standard deviation", "88888"),
    "Sep.": ("Separation from the nearest ion, in half-widths", "Sep."),
    "Flags": ("Doubts about the fit", "Flags"),
}
_LONGEST_LABEL = "(C20H31NO13)(HNO3)NO3-"


def _cell_texts(mz: float, rate: float, sigma: float, separation: float, flags: float) -> tuple[str, ...]:
    apart = ">99" if separation > 99 else number(separation, 2)
    return f"{mz:.3f}", number(rate), number(sigma, 2), apart, flag_words(IonFlag(int(flags)))


class IonTable(Panel):
    """Only the rows in view are filled in, so a list of any length costs the same."""

    needs = frozenset({"about", "row", "model"})
    chosen = Signal(int)
    ticks_changed = Signal()

    def __init__(self) -> None:
        super().__init__("Ions")
        self.search = QLineEdit(placeholderText="Formula, name or m/z", clearButtonEnabled=True)
        view = list_view(_COLUMNS, padding_pixels=12)
        self.view = view
        view.setSelectionMode(QTableWidget.SelectionMode.SingleSelection)
        header = view.horizontalHeader()
        header.setSortIndicator(1, Qt.SortOrder.AscendingOrder)
        header.setSortIndicatorShown(True)
        self.column.addWidget(self.search)
        self.column.addWidget(view, 1)
        self.listed: list[int] = []
        self.ticked: list[str] = []
        self._numbers = np.empty((5, 0))  # the columns after the label
        self._selected: int | None = None
        self._filled: dict[int, tuple[bool, tuple[str, ...]]] = {}  # by row: its tick and its texts
        self._about: Tree = {"ions": (), "ion_names": ()}
        header.sortIndicatorChanged.connect(self._arrange)
        self.search.textChanged.connect(self._arrange)
        self.search.textEdited.connect(self._choose_best)
        self.search.returnPressed.connect(self._choose_best)
        view.currentCellChanged.connect(self._choose_row)
        view.itemChanged.connect(self._tick)
        view.verticalScrollBar().valueChanged.connect(self._fill)
        view.verticalScrollBar().rangeChanged.connect(self._fill)

    def _choose_row(self, row: int) -> None:
        if 0 <= row < len(self.listed) and self.listed[row] != self._selected:
            self.chosen.emit(self.listed[row])

    def _tick(self, item: QTableWidgetItem) -> None:
        self._filled.pop(item.row(), None)
        self.ticked = [label for label in self.ticked if label != item.text()]
        if item.checkState() == Qt.CheckState.Checked:
            self.ticked = [*self.ticked, item.text()][-MOST_SERIES:]
        self.ticks_changed.emit()

    def _new_row(self, row: int, ion: int) -> None:
        label = self._about["ions"][ion]
        name = self._about["ion_names"][ion]
        items = [QTableWidgetItem(label if column == 0 else "") for column in range(len(_COLUMNS))]
        items[0].setToolTip(f"<p>{html.escape(f'{label} {name}')}</p>")
        items[-1].setForeground(QColor(LEVELS["warning"]))
        for column, item in enumerate(items):
            if 0 < column < len(items) - 1:
                item.setTextAlignment(Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter)
            self.view.setItem(row, column, item)

    def _fill(self) -> None:
        view = self.view
        view.blockSignals(True)
        for row in range(len(self.listed))[rows_in_view(view)]:
            self._fill_row(row, self.listed[row])
        view.blockSignals(False)

    def _fill_row(self, row: int, ion: int) -> None:
        """Only the cells that have changed, since each call of Qt is slow."""
        item_at = cast(Callable[[int, int], QTableWidgetItem], self.view.item)
        is_ticked = self._about["ions"][ion] in self.ticked
        texts = _cell_texts(*self._numbers[:, ion].tolist())
        if row not in self._filled and self.view.item(row, 0) is None:
            self._new_row(row, ion)
        was_ticked, old_texts = self._filled.get(row, (None, [None] * len(texts)))
        self._filled[row] = is_ticked, texts
        if is_ticked != was_ticked:
            item_at(row, 0).setCheckState(Qt.CheckState.Checked if is_ticked else Qt.CheckState.Unchecked)
        for column, (text, old_text) in enumerate(zip(texts, old_texts, strict=True), 1):
            if text != old_text:
                item_at(row, column).setText(text)
        if texts[-1] != old_texts[-1]:
            item_at(row, len(texts)).setToolTip(texts[-1])

    def matches(self, text: str) -> list[int]:
        """The best first: the very label, and then by strength. A number finds what rounds to it."""
        labels = self._about["ions"]
        text = text.strip().casefold()
        mz, rates = self._numbers[:2]
        as_number = re.fullmatch(r"[0-9]+(?:[.,]([0-9]*))?", text)
        if as_number:
            decimals = len(as_number[1] or "")
            tolerance_th = max(0.5 * 10.0**-decimals, 0.005)
            found = np.abs(mz - float(text.replace(",", "."))) <= tolerance_th
        else:
            found = np.array(
                [text in "\n".join(pair).casefold() for pair in zip(labels, self._about["ion_names"], strict=True)]
            )
        by_strength = [k for k in np.argsort(-np.nan_to_num(rates), kind="stable").tolist() if found[k]]
        return sorted(by_strength, key=lambda k: labels[k].casefold().rstrip("+-") != text.rstrip("+-"))

    def _choose_best(self) -> None:
        if not self.search.text().strip():
            return
        found = self.matches(self.search.text())
        if found:
            self.chosen.emit(found[0])

    def _arrange(self) -> None:
        """Only when asked, so that the rows hold still."""
        header = self.view.horizontalHeader()
        column = header.sortIndicatorSection()
        is_descending = header.sortIndicatorOrder() == Qt.SortOrder.DescendingOrder
        keys = np.nan_to_num(self._numbers[column - 1]) if column else self._about["ions"]
        self.listed = []
        self._filled = {}
        self.view.setRowCount(0)
        listed = sorted(self.matches(self.search.text()), key=keys.__getitem__, reverse=is_descending)
        self.view.setRowCount(len(listed))
        self.listed = listed
        self.select(self._selected)

    def select(self, ion: int | None) -> None:
        """Highlights an ion, given by its place on the station's list."""
        self._selected = ion
        view = self.view
        if ion not in self.listed:
            view.clearSelection()
        elif view.currentRow() != self.listed.index(ion):
            view.selectRow(self.listed.index(ion))
            view.scrollTo(view.currentIndex(), QTableWidget.ScrollHint.PositionAtCenter)
        self._fill()

    def _fit_labels(self) -> None:
        """The first column holds the longest formula, and the table grows so that a flag still fits."""
        metrics = self.fontMetrics()
        widest = max(map(metrics.horizontalAdvance, (*self._about["ions"], "C10H17O2+")))
        tick_box = self.style().pixelMetric(QStyle.PixelMetric.PM_IndicatorWidth) + 18
        self.view.setColumnWidth(0, min(widest, metrics.horizontalAdvance(_LONGEST_LABEL)) + tick_box)
        before_flags = sum(map(self.view.columnWidth, range(len(_COLUMNS) - 1)))
        scroll_bar = self.style().pixelMetric(QStyle.PixelMetric.PM_ScrollBarExtent)
        self.view.setMinimumWidth(before_flags + metrics.horizontalAdvance("unresolved") + scroll_bar + 16)

    def draw(self, scene: Scene) -> None:
        about = scene.about
        row = scene.row
        unknown = np.full(len(about["ions"]), np.nan)
        rates = (
            row.get("ion_rate", unknown),
            row.get("ion_rate_sigma", unknown),
            scene.model.get("ion_separation", unknown),
        )
        self._numbers = np.array([about["ion_mz"], *rates, row.get("ion_flags", np.zeros(unknown.size))])
        self.title.setText(f"Ions: {scene.rate_unit} at {moment(row['time'], '%H:%M:%S')}" if row else "Ions")
        if about is not self._about:
            self._about = about
            self._fit_labels()
            self._arrange()
        self._fill()

    def table(self, scene: Scene) -> Table:
        numbers = dict(zip(("mz", "rate", "sigma", "separation", "flags"), self._numbers[:, self.listed], strict=True))
        return {"ion": [self._about["ions"][k] for k in self.listed]} | numbers
