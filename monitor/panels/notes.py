"""The station's logbook."""

from PySide6.QtWidgets import QPlainTextEdit

from tofstream.monitor.drawing.words import moment
from tofstream.sinks.feed.wire import Tree


def _entry(note: Tree) -> str:
    form = "%Y-%m-%d %H:%M"
    when = moment(note["start"], form)
    if note["end"] is None:
        when += ", still open"
    elif note["end"] > note["start"]:
        when += f" to {moment(note['end'], form)}"
    return f"{when}{': DATA INVALID' * note['invalid']}\n{note['text']}"


class NotesPanel(QPlainTextEdit):
    """The latest first, as plain text."""

    def __init__(self) -> None:
        super().__init__()
        self.setReadOnly(True)
        self.setPlaceholderText("No notes. Add one with `tofstream note`.")

    def show_notes(self, notes: list[Tree]) -> None:
        self.setPlainText("\n\n".join(map(_entry, reversed(notes))))
