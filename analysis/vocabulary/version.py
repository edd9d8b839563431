"""The release, as files, metrics and pages record it."""

from importlib.metadata import version

SOFTWARE_VERSION = version("tofstream")
