"""Telling the comment lines of a delimited file from rows that happen to begin with the same mark."""

import re

MARKED = r" *(?:#|%|//)"
"""Matches at the start of every line that may be a comment."""

NEVER = r"(?!)"


def comment_pattern(delimiter: str, cells: int, begins_with_number: bool) -> str:
    """Matches at the start of a comment, in a table whose rows have so many cells.

    Where the first column is text, a row may begin with ``#ff0000`` or ``% sold``, and has all its cells.
    Where it is numbers, a row may begin with a spreadsheet's error, such as ``#N/A``, or with ``#####``.
    """
    mark = r"(?:[ \t]++)" if delimiter == " " else re.escape(delimiter)
    cell = rf"(?:(?!{mark})[^\n])*+"
    # A spreadsheet pads a comment with delimiters.
    padded = rf"{cell}{mark}++\r?\n"
    row = rf'(?!{padded})(?:(?:{cell}{mark}){{{cells - 1}}}|[^\n]*{mark} *")'
    if begins_with_number:
        return rf"(?!(?={row})#(?:N/A|[A-Z/0]+[!?]|##+){mark}){MARKED}"
    return rf"(?: *#+ |(?!{row}){MARKED})"
