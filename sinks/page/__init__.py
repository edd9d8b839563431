"""The status page: one read-only page that needs nothing but the daemon."""
