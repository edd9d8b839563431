"""What instrument some spectra come from, with nothing known beforehand."""
