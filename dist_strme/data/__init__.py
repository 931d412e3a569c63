"""Readers that turn files, arrays and data sets into shards, and the encoding stored with a model."""

from dist_strme.data.encoding import Column, Encoding
from dist_strme.data.loading import Loaded, load
from dist_strme.data.opening import open_source
from dist_strme.data.prediction import EncodedRows, stream, write_predictions
from dist_strme.data.readers.formats import FORMATS
from dist_strme.data.readers.named import NAMES
from dist_strme.data.shard import DataOptions, Features, Gather, LazyRows, Shard, Task
from dist_strme.data.source import Source

__all__ = [
    "FORMATS",
    "NAMES",
    "Column",
    "DataOptions",
    "EncodedRows",
    "Encoding",
    "Features",
    "Gather",
    "LazyRows",
    "Loaded",
    "Shard",
    "Source",
    "Task",
    "load",
    "open_source",
    "stream",
    "write_predictions",
]
