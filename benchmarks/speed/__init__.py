"""The speed targets. docs/performance.md gives the methods and the figures."""
