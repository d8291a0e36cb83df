"""Settings for what is written to the state folder."""

from pydantic import Field

from cellgauge.config.validation import Model


class Storage(Model):
    save_period_s: float = Field(30.0, ge=0.05, le=3600)
    """The most that a power cut can cost."""
    outbox_mb: float = Field(200.0, ge=0.01, le=1e6)
    """The most that waits for the broker, compressed."""


class Recording(Model):
    max_mb: float = Field(500.0, ge=0.001, le=1e7)
    """For each channel. Beyond it the oldest file goes."""
    file_mb: float = Field(20.0, ge=0.001, le=1e6)
    """Or a quarter of `max_mb`, if that is less."""
