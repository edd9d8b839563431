"""Peaks that are on no list: finding them, naming them, and unifying them over a campaign."""
