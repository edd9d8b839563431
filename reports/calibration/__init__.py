"""The operator's calibrations: from a table of steps and an archive to lines for the station file."""
