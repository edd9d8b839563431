"""The station file, and the tables that it names."""
