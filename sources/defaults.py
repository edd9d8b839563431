"""The addresses and sizes that the commands and the station file share. It imports nothing, so `--help` is quick."""

SPECTRA_ENDPOINT = "tcp://127.0.0.1:5555"
MONITOR_ENDPOINT = "tcp://127.0.0.1:5557"
METRICS_ADDRESS = "127.0.0.1:9464"
BUFFER_MEGABYTES = 500.0
