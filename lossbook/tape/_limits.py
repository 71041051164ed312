"""Sizes past which a file is refused, all far above real use."""

LINE_BYTES = 1_000_000
COLUMNS = 1_000
HEADER_SEARCH_LINES = 50
WORKBOOK_BYTES = 1_000_000_000
WORKBOOK_CELLS = 50_000_000
XML_DEPTH = 25
SOURCE_BYTES = 20_000_000_000  # a zip unpacked, or the text of a query's rows
ZIP_RATIO = 200
ZIP_FILES = 10_000
TEXT_FILE_BYTES = 10_000_000
