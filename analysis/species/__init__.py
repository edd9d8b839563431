"""Quantifiers: from an interval's mean ion rates to the species that are published."""
