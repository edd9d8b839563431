"""The layout and the choices that a window remembers."""

import json
from collections.abc import Mapping, Sequence

from PySide6.QtCore import QByteArray, QSettings
from PySide6.QtWidgets import QAbstractButton, QComboBox, QSplitter, QWidget


def _name_of(control: QComboBox | QAbstractButton, place: int) -> str:
    text = control.itemText(0) if isinstance(control, QComboBox) else control.text()
    return f"controls/{place}-{text}"


def _choice_of(control: QComboBox | QAbstractButton) -> str:
    if isinstance(control, QComboBox):
        return control.currentText()
    return "on" if control.isChecked() else "off"


def _choose(control: QComboBox | QAbstractButton, choice: str) -> None:
    if isinstance(control, QComboBox):
        control.setCurrentText(choice)
    else:
        control.setChecked(choice == "on")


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
        restorers = {"geometry": window.restoreGeometry}
        restorers |= {name: splitter.restoreState for name, splitter in self._splitters.items()}
        for name, restore in restorers.items():
            saved = settings.value(name)
            if isinstance(saved, QByteArray):
                restore(saved)
        for name, control in self._controls.items():
            saved = settings.value(name)
            if isinstance(saved, str):
                _choose(control, saved)

    def labels(self, name: str) -> list[str]:
        """A list that `save` was given, such as the ticked ions."""
        if self._settings is None:
            return []
        try:
            return [str(label) for label in json.loads(str(self._settings.value(name, "[]")))]
        except (ValueError, TypeError):
            return []

    def save(self, labels: Mapping[str, Sequence[str]]) -> None:
        settings = self._settings
        if settings is None:
            return
        settings.setValue("geometry", self._window.saveGeometry())
        for name, splitter in self._splitters.items():
            settings.setValue(name, splitter.saveState())
        for name, control in self._controls.items():
            settings.setValue(name, _choice_of(control))
        for name, chosen in labels.items():
            settings.setValue(name, json.dumps(list(chosen)))
        settings.sync()
