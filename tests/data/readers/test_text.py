import gzip

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dist_strme.data.readers import files, text
from dist_strme.data.readers.text import TextFile
from tests.data.reading import read_on

STORED = {
    "plain": str.encode,
    "gzip": lambda content: gzip.compress(content.encode()),
    "utf-16": lambda content: content.encode("utf-16"),
}


@pytest.mark.parametrize("storage", STORED)
@settings(max_examples=25)
@given(content=st.text("ab é\n\n", max_size=24), block=st.integers(2, 9))
def test_a_split_at_any_byte_loses_and_doubles_no_line(tmp_path_factory, storage, content, block):
    path = tmp_path_factory.getbasetemp() / "split"
    path.write_bytes(STORED[storage](content))
    file = TextFile.inspect(files.find(str(path)), None)
    whole = (content if content.endswith("\n") or not content else content + "\n").encode()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(text, "BLOCK_BYTES", block)
        for cut in range(file.length() + 1):
            seen = b""
            for start, stop in [(0, cut), (cut, cut + 2), (cut + 2, None)]:
                for lines in file.lines(start, stop):
                    assert lines.position.where() == f"{path}, line {seen.count(10) + 1}"
                    seen += lines.data
            assert seen == whole


def test_ranks_together_read_a_large_file_about_once(write, monkeypatch):
    path = write("1 1:0.125 2:0.25\n0 1:0.125 2:0.25\n" * 60_000)
    counts, read = [], files.Stream.read

    def counted(self, count):
        data = read(self, count)
        counts.append(len(data))
        return data

    monkeypatch.setattr(text, "BLOCK_BYTES", 2**15)
    monkeypatch.setattr(files.Stream, "read", counted)
    assert [len(loaded.train) for loaded in read_on(4, path)] == [30_000] * 4
    assert sum(counts) < 1.4 * path.stat().st_size
