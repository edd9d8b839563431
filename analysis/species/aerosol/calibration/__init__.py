"""The calibrations that an operator makes: air ratios, ionisation efficiency and sizes."""
