"""Where results go: the HDF5 archive, MQTT, Prometheus and reports."""
