"""`schema`."""


def schema() -> None:
    """Print the JSON Schema of the config file or of an MQTT payload."""
    import json

    from cellgauge.config.settings import Settings

    print(json.dumps(Settings.model_json_schema(), indent=2))
