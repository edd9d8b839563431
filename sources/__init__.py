"""Where spectra come from: the wire format, ZeroMQ and vendor files."""
