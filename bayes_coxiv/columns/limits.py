"""Sizes past which input is refused before memory is spent on it. docs/files.md lists them."""

MAX_ROWS = 20_000_000
MAX_UNPACKED_BYTES = 4 * 2**30
MAX_DESIGN_COLUMNS = 2_000
MAX_DESIGN_CELLS = 1_000_000_000
MAX_LEVELS = 500
MAX_INTERVALS = 2_000
MAX_FORMULA_LENGTH = 50_000
MAX_NESTING = 20
MAX_FILE_COLUMNS = 50_000
MAX_FILE_CELLS = 500_000_000
# Real tables pack some 5 to 30 times. Small files are exempt, since they can do no harm.
MAX_PACKING_RATIO = 200
PACKING_RATIO_FROM_BYTES = 128 * 2**20
MAX_LINE_LENGTH = 10_000_000
