"""The science: synchronous, with no I/O and no clock."""
