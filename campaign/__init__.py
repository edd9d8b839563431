"""Recorded files into an archive, on cores or on Dask."""
