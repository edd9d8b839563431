"""Single-particle spectra: a calibration for each particle, and classes of particles."""
