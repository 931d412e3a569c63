"""When two strings in a table are the same value, and when one looks like a typo of the other."""

import decimal
import functools
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping

from dist_strme.data.source import Reading

_TYPOGRAPHY = str.maketrans("‘’“”–−", "''\"\"--")
_TRUTH = {"true": "1", "false": "0"}
_NUMBER = re.compile(r"[-+]?(\d+(\.\d*|,\d\d?)?|\.\d+)(e[-+]?\d\d?)?", re.ASCII)
_WHOLE = re.compile(r"(-?\d+)\.0+")
_TIME_OF_DAY = re.compile(r"(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))?")
_ENCLOSING = ("''", '""', "()", "[]")
# Digits, signs and comparisons. A hyphen between two letters is none of them.
_TELLING = re.compile(r"[\d+<>=≤≥]|(?<![^\W\d])-|-(?![^\W\d])|(?<=\d)[.,](?=\d)")
_EXACT = decimal.Context(prec=decimal.MAX_PREC)
# Typos are looked for among this many of the rarest and of the commonest values.
_COMPARED = 200


def folded(text: str) -> str:
    """Without differences of letter case, spacing, typography and Unicode composition."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).translate(_TYPOGRAPHY)
    return " ".join(text.casefold().split())


def meaning(text: str) -> str | None:
    """The canonical spelling of a number, a truth value, a date or a time of day; None for other text."""
    text = folded(text)
    text = _TRUTH.get(text, text)
    if _NUMBER.fullmatch(text):
        return str(_EXACT.plus(decimal.Decimal(text.replace(",", "."))).normalize(_EXACT))
    if not re.search(r"\d\d", text):
        return None
    if clock := _TIME_OF_DAY.fullmatch(text):
        return f"{int(clock[1])}:{clock[2]}:{float(clock[3] or 0)}"
    from dist_strme.data.tables.dates import readings  # It imports Arrow, which arrays do without.

    instants = set(readings(text).values())
    return f"\0{instants.pop()}" if len(instants) == 1 else None


def merged_spellings(counts: Mapping[str, int], verbatim: bool, subject: str, reading: Reading) -> list[str]:
    """The commonest spelling of each value, with a warning if any has several."""
    groups, key = defaultdict(list), _as_written if verbatim else _loosely
    for text in sorted(counts, key=lambda text: (-counts[text], text)):
        groups[key(text)].append(text)
    if several := [group for group in groups.values() if len(group) > 1]:
        shown = "; ".join(" and ".join(map(repr, group[:4])) for group in several[:5])
        cure = "" if verbatim else " Name the column in --categorical to keep them apart."
        reading.warn(f"{subject}: spellings such as {shown} are taken as one value.{cure}")
    return list(dict.fromkeys(group[0].strip() for group in groups.values()))


def lookalikes(values: list[str]) -> tuple[str, str] | None:
    """Two values that differ only by full-width letters or by the punctuation that ends a sentence."""
    seen: dict[str, str] = {}
    for value in values:
        key = folded(unicodedata.normalize("NFKC", value)).rstrip(".,;!。")
        if key and seen.setdefault(key, value) != value:
            return seen[key], value
    return None


def indices_among(values: tuple[str, ...], names: list[str], verbatim: bool, legacy: bool) -> list[int]:
    """For each name the index of the value that it spells, or -1.

    With ``legacy``, names match as in release 0.1.0: exactly or, unless ``verbatim``, after ``folded``.
    """
    keys: list[Callable[[str], str | None]] = [_as_written, meaning] if verbatim else [_loosely]
    if legacy:
        keys = [] if verbatim else [folded]
    exact = _index(values, str)
    found = [exact.get(name, -1) for name in names]
    for key in keys:
        if -1 in found:
            index = _index(values, key)
            found = [
                index.get(key(name), -1) if at < 0 else at for at, name in zip(found, names, strict=True)
            ]
    return found


def slips(counts: Mapping[str, int]) -> Iterator[tuple[str, str]]:
    """Each rare value that differs from a common one by a typo, case or spaces, with that common one."""
    ranked = sorted(counts, key=lambda text: (-counts[text], text))
    bare = {text: re.sub(r"[ _]", "", folded(text)) for text in ranked[:_COMPARED] + ranked[-_COMPARED:]}
    for rare in ranked[-_COMPARED:]:
        for common in ranked[:_COMPARED]:
            if counts[common] < (5 if counts[rare] <= 3 else 20) * counts[rare]:
                break
            if _is_slip(bare[rare], bare[common]):
                yield rare, common
                break


def _is_slip(one: str, other: str) -> bool:
    # A comment after the last cell becomes a part of the label.
    if one == other or (one.startswith((f"{other}#", f"{other}//")) and len(one) > len(other) + 2):
        return True
    # Quotes and brackets do not make a word longer: 'A' and 'B' are no more alike than A and B.
    while len(one) > 2 and len(other) > 2 and one[0] + one[-1] == other[0] + other[-1] in _ENCLOSING:
        one, other = one[1:-1], other[1:-1]
    # class1 and class2 are two values, and so are -1 and 1, AB+ and AB-, or active and inactive.
    lengths = len(one), len(other)
    if _TELLING.findall(one) != _TELLING.findall(other) or max(lengths) < 3 or max(lengths) > 100:
        return False
    prefixed = one.endswith(other) or other.endswith(one)
    return _within_edits(one, other, 2 if min(lengths) >= 7 and not prefixed else 1)


def _within_edits(one: str, other: str, edits: int) -> bool:
    """An edit adds, removes or changes a letter, or swaps two neighbours."""
    if one == other or not edits or abs(len(one) - len(other)) > edits:
        return one == other
    same = next((at for at, (a, b) in enumerate(zip(one, other, strict=False)) if a != b), None)
    if same is None:
        return True
    one, other = one[same:], other[same:]
    rests = [(one[1:], other[1:]), (one[1:], other), (one, other[1:]), (one[1::-1] + one[2:], other)]
    return any(_within_edits(*rest, edits - 1) for rest in rests)


def _as_written(text: str) -> str:
    """The text without the .0 that pandas adds to whole numbers when one is missing. Letter case is kept."""
    return whole[1] if (whole := _WHOLE.fullmatch(text)) else text


def _loosely(text: str) -> str:
    return meaning(text) or folded(text)


@functools.lru_cache(maxsize=256)
def _index(values: tuple[str, ...], key: Callable[[str], str | None]) -> dict[str | None, int]:
    """Each value's position by its key. A key that several values share maps to -1."""
    index: dict[str | None, int] = {None: -1}
    for at, spelling in enumerate(map(key, values)):
        index[spelling] = -1 if spelling in index else at
    return index
