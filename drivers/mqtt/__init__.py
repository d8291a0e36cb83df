"""Devices that publish their readings to an MQTT broker."""

__all__: list[str] = []
