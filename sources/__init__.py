"""Where spectra come from: recorded files, the ZeroMQ stream and bridges to instruments; and users' tables."""
