"""Mixing ratios and concentrations of gases, for PTR-MS and CIMS."""
