"""Sums over time, with their backgrounds and categories."""
