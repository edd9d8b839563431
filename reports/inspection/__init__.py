"""The page of `tofstream inspect`."""
