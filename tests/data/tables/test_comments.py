import numpy as np
import pandas as pd
import pytest

from dist_strme.errors import InputError
from tests.data.reading import assert_same_on_any_ranks, assert_same_rows, predicted, read

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"wind": RNG.normal(size=40), "site": RNG.choice(["a", "b"], 40), "y": RNG.random(40)})
REMARKS = ["# remark", "#", "#remark", '# says, "never closed', "# a; b; c; d", "% remark", "// x", "#x,,"]


@pytest.mark.parametrize(
    ("first", "header", "delimiter", "end"),
    [
        ("wind", True, ",", "\n"),
        ("site", False, ",", "\n"),
        ("site", True, ";", "\r\n"),
        ("wind", False, "\t", "\n"),
        ("site", False, " ", "\n"),
    ],
)
def test_comments_anywhere_change_nothing(write, small_blocks, first, header, delimiter, end):
    table = TABLE[[first, *TABLE.columns.drop(first)]]
    lines = table.to_csv(index=False, header=header, sep=delimiter).splitlines()
    mixed = [*REMARKS * 50, *(f"{line}{end}{REMARKS[at % 8]}" for at, line in enumerate(lines)), ""]
    loaded = assert_same_on_any_ranks(write(end.join(mixed)), sizes=[3])
    clean = read(write(end.join(lines), "clean.txt"))
    assert_same_rows(loaded.train, clean.train)
    assert (len(loaded.train), loaded.encoding, loaded.warnings) == (40, clean.encoding, [])


@pytest.mark.parametrize("options", [{}, {"header": True}])
@pytest.mark.parametrize(
    "top", ["# made by a, b, c\nwind,site,y\n# m/s,,m\n", "# made by a, b, c\n# wind,site,y\n#\n"]
)
def test_the_header_is_found_among_comments(write, top, options):
    loaded = read(write(top + TABLE.to_csv(index=False, header=False)), **options)
    assert (len(loaded.train), loaded.encoding.feature_names) == (40, ["wind", "site=a", "site=b"])


@pytest.mark.parametrize("delimiter", [" ", ","])
def test_numpy_writes_its_header_as_a_comment(tmp_path, delimiter):
    header = f"run 5 done\n{delimiter.join('aby')}"
    np.savetxt(path := tmp_path / "a.txt", RNG.random((9, 3)), "%.3f", delimiter, header=header, footer="end")
    assert (len(read(path).train), read(path).encoding.feature_names) == (9, ["a", "b"])


def test_rows_that_begin_with_a_mark_are_data(write):
    table = pd.DataFrame({"colour": ["#ff0000", "#00ff00"] * 20, "y": TABLE["y"]})
    loaded = read(write("# remark\n" + table.to_csv(index=False), "a.csv"))
    assert_same_rows(loaded.train, read(table).train)
    assert loaded.warnings == []
    assert len(predicted(write("colour\n#ff0000\n#00ff00\n", "b.csv"), loaded.encoding)[0]) == 2


def test_json_lines_may_have_comments(write, small_blocks):
    clean = TABLE.to_json(orient="records", lines=True)
    path = write("# remark\n" * 30 + clean.replace("\n", "\n// remark\n"), "a.jsonl")
    assert_same_rows(read(path).train, read(write(clean, "b.jsonl")).train)


def test_a_line_of_a_quoted_cell_is_no_comment(write, small_blocks):
    table = TABLE.assign(site=TABLE["site"] + "\n# heading")
    loaded = assert_same_on_any_ranks(write(table.to_csv(index=False) + "# end\n"), sizes=[3])
    assert loaded.encoding.feature_names == ["wind", "site=a\n# heading", "site=b\n# heading"]


@pytest.mark.parametrize(
    ("first", "line", "rows", "warning"),
    [
        ("wind", "#0.5,a,0.5", 40, "look like rows are skipped"),
        ("wind", "#N/A,a,0.5", 41, "are read as rows"),
        ("site", "# a,0.5,0.5", 40, "look like rows are skipped"),
        ("site", "#a,0.5,0.5", 41, "are read as rows"),
    ],
)
def test_a_line_that_could_be_either_gets_a_warning(write, first, line, rows, warning):
    loaded = read(write(TABLE[[first, *TABLE.columns.drop(first)]].to_csv(index=False) + line))
    assert len(loaded.train) == rows and warning in loaded.warnings[0]


@pytest.mark.parametrize(
    ("line", "error"), [("#DIV/0!,a,1", "'#DIV/0!'"), ("# y,site,wind", "another order")]
)
def test_errors_count_the_comment_lines(write, line, error):
    with pytest.raises(InputError, match=f"line 44.*{error}"):
        read(write(f"# one\n{TABLE.to_csv(index=False)}# two\n{line}\n"))
