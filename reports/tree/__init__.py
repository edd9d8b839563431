"""An archive as one `xarray.DataTree`."""
