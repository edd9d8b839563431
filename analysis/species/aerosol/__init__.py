"""Aerosol species, sizes and calibrations of the ACSM and the AMS."""
