"""What every stage speaks of: records, flags, ions, isotopes, the mass axis, the peak shape, settings and errors."""
