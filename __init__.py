"""cellgauge: battery state estimation beside a cell cycler or BMS.

The public surface is the command line, the config keys, the MQTT topics and the file formats.
A Python name is public only where a package's `__all__` lists it.
"""

__version__ = "0.1.0"
__all__ = ["__version__"]
