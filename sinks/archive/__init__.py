"""All that is kept on disk: results, raw spectra and the saved state."""
