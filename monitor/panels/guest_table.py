"""The peaks that are fitted although the list lacks them."""

import numpy as np
from PySide6.QtCore import Qt, Signal
from PySide6.QtWidgets import QPushButton, QTableWidget, QTableWidgetItem, QTableWidgetSelectionRange

from tofstream.monitor.drawing.words import number

from .panel import Panel, Table, list_view, rows_in_view
from .scene import Scene

# With the meaning of each, and the widest text that it is made for.
_COLUMNS = {
    "m/z": ("Measured", "888.8888"),
    "± ppm": ("One standard deviation of m/z", "± ppm"),
    "Rate": ("In the rolling sum", "888888"),
    "Error": ("One standard deviation", "88888"),
    "Beside": ("The nearest listed ion of the same mass; click for its fit", "Beside"),
}
_SAME_MASS_TH = 0.3


class GuestTable(Panel):
    """Those of the latest model, the strongest first. Only the rows in view are filled in."""

    needs = frozenset({"about", "model"})
    chosen = Signal(int)  # the listed ion beside a guest

    def __init__(self) -> None:
        self.add_to_list = QPushButton("Add to list…")
        self.add_to_list.setEnabled(False)
        self.add_to_list.setToolTip("Saves the ion list with the selected guests, as a file for ions.file")
        super().__init__("Guests", self.add_to_list)
        view = list_view(_COLUMNS, padding_pixels=16)
        self.view = view
        view.setSelectionMode(QTableWidget.SelectionMode.MultiSelection)
        self.column.addWidget(view, 1)
        self._numbers = np.empty((4, 0))  # the columns before the last
        self._guest_of_row: list[int] = []  # by each guest's number
        self._scene = Scene()
        view.itemSelectionChanged.connect(lambda: self.add_to_list.setEnabled(bool(self._selected_rows())))
        view.cellClicked.connect(self._choose_row)
        view.verticalScrollBar().valueChanged.connect(self._fill)
        view.verticalScrollBar().rangeChanged.connect(self._fill)

    def _selected_rows(self) -> list[int]:
        return sorted(index.row() for index in self.view.selectionModel().selectedRows())

    @property
    def selected_mz(self) -> list[float]:
        return [float(self._numbers[0, row]) for row in self._selected_rows()]

    def _ion_beside(self, row: int) -> int | None:
        distance_th = np.abs(self._scene.about["ion_mz"] - self._numbers[0, row])
        return int(distance_th.argmin()) if distance_th.min() < _SAME_MASS_TH else None

    def _label_beside(self, row: int) -> str:
        ion = self._ion_beside(row)
        return "" if ion is None else str(self._scene.about["ions"][ion])

    def _choose_row(self, row: int) -> None:
        ion = self._ion_beside(row)
        if ion is not None:
            self.chosen.emit(ion)

    def _fill(self) -> None:
        view = self.view
        for row in range(self._numbers.shape[1])[rows_in_view(view)]:
            mz, mz_sigma_ppm, rate, sigma = self._numbers[:, row].tolist()
            for column, text in enumerate((f"{mz:.4f}", number(mz_sigma_ppm, 2), number(rate), number(sigma, 2))):
                item = QTableWidgetItem(text)
                item.setTextAlignment(Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter)
                view.setItem(row, column, item)
            view.setItem(row, len(_COLUMNS) - 1, QTableWidgetItem(self._label_beside(row)))

    def draw(self, scene: Scene) -> None:
        guests = scene.guests
        self._scene = scene
        self._numbers = np.array([guests.mz, guests.mz_sigma_ppm, guests.rate, guests.sigma])
        order = np.argsort(-guests.rate)
        self._numbers = self._numbers[:, order]
        # A new model puts the guests in another order, and the selection must stay with them.
        selected = {self._guest_of_row[row] for row in self._selected_rows()}
        self._guest_of_row = guests.number[order].tolist()
        self.view.clearSelection()
        self.title.setText(f"Guests ({guests.mz.size}): {scene.rate_unit}")
        self.view.setRowCount(guests.mz.size)
        for row, guest in enumerate(self._guest_of_row):
            if guest in selected:
                self.view.setRangeSelected(QTableWidgetSelectionRange(row, 0, row, len(_COLUMNS) - 1), True)
        self._fill()

    def table(self, scene: Scene) -> Table:
        numbers = dict(zip(("mz", "mz_sigma_ppm", "rate", "sigma"), self._numbers, strict=True))
        return numbers | {"beside": [self._label_beside(row) for row in range(self._numbers.shape[1])]}
