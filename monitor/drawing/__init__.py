"""Plots, colours and the wording of numbers. It knows nothing of the panels."""
