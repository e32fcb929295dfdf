"""Live sources of fixes and observations: polled URLs, MQTT, Kafka, phones and trackers."""
