"""Self-checks: what the data say about the assumptions of the analysis, and what is done about it."""
