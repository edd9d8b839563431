"""From bins to m/z: finding the calibration, refining it and following its drift."""
