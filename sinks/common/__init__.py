"""What all sinks share: their interface, their queue, alerts and the daemon's status."""
