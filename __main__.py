"""`python -m cellgauge`."""

from cellgauge.service.cli.app import main

main()
