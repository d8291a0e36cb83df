"""The dashboard, /metrics and /healthz."""

__all__: list[str] = []
