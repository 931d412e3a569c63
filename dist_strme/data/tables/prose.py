"""A column of prose as features: which words and pairs of words a cell has, by their hashes."""

import itertools
import re
import unicodedata
import zlib
from dataclasses import replace

import numpy as np
import scipy.sparse

from dist_strme.data import limits
from dist_strme.data.encoding import HASHES, Column
from dist_strme.data.source import Reading, Texts
from dist_strme.data.tables.spelling import folded
from dist_strme.errors import InputError

# Thai, Japanese and Chinese have no spaces, so each of their characters counts as a word.
_UNSPACED = "\u0e00-\u0e7f\u3040-\u30ff\u3400-\u9fff"
_SIGNS = "!?\u2600-\u27bf\U0001f300-\U0001faff"
# Python's \w leaves out accents that stand apart, and the vowel signs of Indian scripts.
_WORD = re.compile(rf"[{_UNSPACED}{_SIGNS}]|(?:[^\W{_UNSPACED}]|[\u0300-\u036f\u0900-\u0963\u0966-\u0dff])+")
_UNSPACED_PHRASE = re.compile(f"[{_UNSPACED}]{{8}}")
_SPACED_WORD = re.compile(r"(?<!\S)[^\w\s]*([^\W\d_])")
# A column whose values each fill this many rows on average holds categories, however long they are.
_ROWS_OF_A_CATEGORY = 3


def is_sentence(cell: str) -> bool:
    """Whether a cell reads as a sentence. Names and addresses have several words, but few in lower case."""
    initials = _SPACED_WORD.findall(cell[:400])
    small = sum(not letter.isupper() for letter in initials)
    return len(initials) >= 7 or (len(initials) >= 4 and small >= 2) or bool(_UNSPACED_PHRASE.search(cell))


def checksum(cell: str) -> int:
    """Stands for a cell where the ranks only need to count different ones."""
    return zlib.crc32(cell.strip().encode())


def repeats_like_categories(parts: list[Texts], reading: Reading) -> bool:
    """Whether the column's values repeat often enough to be categories rather than prose.

    All ranks' rows are counted, since the first rows of a column with many categories all differ.
    """
    values = {checksum(name) for texts in parts for name in texts.counts()}
    rows = sum(int(np.count_nonzero(texts.codes >= 0)) for texts in parts)
    replies = reading.ranks.gather((set(itertools.islice(values, limits.CATEGORIES + 1)), rows))
    different = len(set().union(*(values for values, _ in replies)))
    return different <= min(limits.CATEGORIES, sum(rows for _, rows in replies) / _ROWS_OF_A_CATEGORY)


def fit_prose(column: Column, parts: list[Texts], reading: Reading) -> Column:
    """Keeps the commonest hashes among those that two or more training rows have."""
    counts = np.zeros(HASHES, np.int64)
    for texts in parts:
        np.add.at(counts, _hashed(texts).indices, 1)
    found = np.flatnonzero(counts)
    replies = reading.ranks.gather((found, counts[found]))
    counts[found] = 0
    for hashes, rows in replies:
        counts[hashes] += rows
    shared = np.flatnonzero(counts > 1)
    if not len(shared):
        raise InputError(
            f"No word of column {column.name!r} is in two training rows, so there is nothing to learn from "
            f"it. Leave it out with --drop {column.name!r}."
        )
    kept = np.sort(shared[np.argsort(-counts[shared], kind="stable")[: reading.options.most_words]])
    some = "" if len(kept) == len(shared) else f", the commonest of {len(shared):,}"
    reading.note(
        f"Column {column.name!r} is prose: {len(kept):,} hashed words and word pairs{some}. "
        "With --categorical each of its values is a feature instead."
    )
    return replace(column, hashes=tuple(kept.tolist()))


def encode_prose(column: Column, texts: Texts, dtype: str) -> scipy.sparse.csr_array:
    """One row for each cell, with equal values for its known terms and norm 1; empty if it has none."""
    matrix = _hashed(texts)[:, np.array(column.hashes)]
    counts = np.diff(matrix.indptr)
    matrix.data = np.repeat(1 / np.sqrt(counts.clip(1)), counts).astype(dtype)
    return matrix


def _hashed(texts: Texts) -> scipy.sparse.csr_array:
    from sklearn.feature_extraction import FeatureHasher

    hasher = FeatureHasher(HASHES, input_type="string", dtype=np.float32, alternate_sign=False)
    # A missing value has the code -1, and so takes the last row.
    return scipy.sparse.csr_array(hasher.transform(map(_terms, [*texts.names, ""])))[texts.codes]


def _terms(cell: str) -> list[str]:
    """The cell's words and word pairs. Changing how they are found would break stored models."""
    words = _WORD.findall(folded(unicodedata.normalize("NFKC", cell)))
    return words + [f"{first} {second}" for first, second in itertools.pairwise(words)]
