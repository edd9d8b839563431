"""Spectra over ZeroMQ: the wire format, publisher, subscriber and backfill."""
