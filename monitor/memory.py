"""The layout and the choices that a window remembers."""

import json
from collections.abc import Mapping, Sequence

from PySide6.QtCore import QByteArray, QSettings
from PySide6.QtWidgets import QAbstractButton, QComboBox, QSplitter, QWidget


def _name_of(control: QComboBox | QAbstractButton, place: int) -> str:
    return f"controls/{place}-{control.itemText(0) if isinstance(control, QComboBox) else control.text()}"


class Memory:
    """Restores when it is made. What cannot be read keeps its default; without `settings`, everything does."""

    def __init__(
        self, window: QWidget, settings: QSettings | None, controls: Sequence[QComboBox | QAbstractButton]
    ) -> None:
        self._window = window
        self._settings = settings
        self._controls = {_name_of(control, place): control for place, control in enumerate(controls)}
        self._splitters = {
            f"splitters/{one.objectName()}": one for one in window.findChildren(QSplitter) if one.objectName()
        }
        if settings is None:
            return
        for name, restore in {
            "geometry": window.restoreGeometry,
            **{key: one.restoreState for key, one in self._splitters.items()},
        }.items():
            if isinstance(saved := settings.value(name), QByteArray):
                restore(saved)
        for name, control in self._controls.items():
            if isinstance(saved := settings.value(name), str):
                control.setCurrentText(saved) if isinstance(control, QComboBox) else control.setChecked(saved == "on")

    def labels(self, name: str) -> list[str]:
        try:
            return [str(label) for label in json.loads(str(self._settings.value(name, "[]")))] if self._settings else []
        except (ValueError, TypeError):
            return []

    def save(self, labels: Mapping[str, Sequence[str]]) -> None:
        if (settings := self._settings) is None:
            return
        settings.setValue("geometry", self._window.saveGeometry())
        for name, splitter in self._splitters.items():
            settings.setValue(name, splitter.saveState())
        for name, control in self._controls.items():
            settings.setValue(
                name,
                control.currentText() if isinstance(control, QComboBox) else "on" if control.isChecked() else "off",
            )
        for name, chosen in labels.items():
            settings.setValue(name, json.dumps(list(chosen)))
        settings.sync()
