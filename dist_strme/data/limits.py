"""Sizes beyond which input is refused before memory is spent on it. Each is far above real use."""

FEATURE_INDEX = 2**27
LINE_BYTES = 2**26
CLASSES = 100_000
CATEGORIES = 100_000
COLUMNS = 100_000
NESTING = 16

# An archive may expand to INFLATED_BYTES, or to INFLATION times its own size if that is more.
INFLATED_BYTES = 2**27
INFLATION = 500
