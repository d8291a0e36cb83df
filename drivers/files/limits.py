"""How large a log may be. Each limit is far beyond a real export's, and is in docs/logs.md."""

LINE_CHARACTERS = 1 << 20
HEADER_WITHIN_LINES = 20_000
"""BioLogic writes a line for each loop of a test above its table."""
GZIP_RATIO = 300
"""Logs shrink by 3 to 30 times."""
UNPACKED_BYTES = 1 << 30
"""For the formats that are read whole: workbooks, NDA, NDAX and MPR."""
ARCHIVE_MEMBERS = 10_000
SHEET_CELLS = 40_000_000
"""Rows times columns: an empty cell among filled ones takes memory too."""
SIGN_WITHIN_ROWS = 100_000
