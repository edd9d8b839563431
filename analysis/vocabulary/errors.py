class UserError(ValueError):
    """A mistake in something that the user gave us. The message is one line: where it is, and the cure."""
