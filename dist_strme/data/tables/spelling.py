"""When two strings in a table are the same value."""

import unicodedata
from collections import defaultdict
from collections.abc import Mapping

from dist_strme.data.source import Reading

_TYPOGRAPHY = str.maketrans("‘’“”–−", "''\"\"--")


def folded(text: str) -> str:
    """Without differences of letter case, spacing, typography and Unicode composition."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).translate(_TYPOGRAPHY)
    return " ".join(text.casefold().split())


def merged_spellings(counts: Mapping[str, int], subject: str, reading: Reading) -> list[str]:
    """The commonest spelling of each value, with a warning if any has several."""
    groups = defaultdict(list)
    for text in sorted(counts, key=lambda text: (-counts[text], text)):
        groups[folded(text)].append(text)
    if several := next((group for group in groups.values() if len(group) > 1), None):
        reading.warn(
            f"{subject}: spellings such as {several[0]!r} and {several[1]!r} are taken as one value. "
            "Name the column in --categorical to keep them apart."
        )
    return [group[0] for group in groups.values()]
