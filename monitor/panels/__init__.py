"""The parts of the window, and the scene that they show."""
