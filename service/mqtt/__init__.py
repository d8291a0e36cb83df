"""MQTT: topics, payloads, the publisher and the embedded broker."""

__all__: list[str] = []
