"""Live mass calibration and peak fitting for time-of-flight mass spectrometers."""

from tofstream.analysis.vocabulary.version import SOFTWARE_VERSION

__version__ = SOFTWARE_VERSION
