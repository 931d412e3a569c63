"""``find()`` gives the compiled library, or None if torch has to do its work."""

from dist_strme.native import find

__all__ = ["find"]
