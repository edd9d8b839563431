"""Results to an MQTT broker, through an outbox that outlasts a restart."""
