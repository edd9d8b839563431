"""Bridges: they read an instrument, and give its spectra to a publisher."""
