"""Live mass calibration and peak fitting for time-of-flight mass spectrometers."""

from importlib.metadata import version

__version__ = version("tofstream")
