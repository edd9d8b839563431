"""Text that a spreadsheet takes as text."""


def as_text(label: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    label = " ".join(label.replace("µ", "u").replace("³", "3").split())
    return "'" + label if label.startswith(("=", "+", "-", "@")) else label
