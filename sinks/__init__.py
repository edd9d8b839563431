"""Where results go: the HDF5 archive, MQTT, the windows' feed and Prometheus."""
