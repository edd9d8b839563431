"""The service, the station file and the command line."""
