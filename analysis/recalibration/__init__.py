"""Other calibrations for intervals that are already archived."""
