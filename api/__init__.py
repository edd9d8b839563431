"""The public Python interface. Its names are those of `tofstream` itself; docs/python.md describes them."""
