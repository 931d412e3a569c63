import numpy as np
import pandas as pd
import pytest

from dist_strme.data import DataOptions, stream
from dist_strme.errors import InputError
from tests.data.reading import assert_same_on_any_ranks, assert_same_rows, read

RNG = np.random.default_rng(0)
SHOPS = pd.DataFrame(
    {"shop": RNG.choice(["a", "b"], 40), "size": RNG.integers(1, 90, 40), "sales": RNG.random(40).round(2)}
)
CLEAN, SIZE, SALES = SHOPS.to_csv(index=False), SHOPS["size"].sum(), SHOPS["sales"].sum()


@pytest.mark.parametrize(
    "row",
    [
        f"Total,{SIZE},{SALES:.2f}",
        f"GRAND TOTAL:,,{SALES:.2f}",
        f"All,{SIZE},{SALES}",
        f",{SIZE},{SALES}",
        f"abbab,{SIZE},{SALES}",
        f",Summe,{SALES}",
        f"Average,{SIZE / 40},{SALES / 40}",
        "Total,,",
    ],
)
def test_totals_are_skipped_with_a_note(write, row):
    clean, path = read(write(CLEAN, "clean.csv")), write(f"{CLEAN}{row}\n\n")
    loaded = assert_same_on_any_ranks(path, sizes=[3])
    assert_same_rows(loaded.train, clean.train)
    assert "line 42 is a row of totals" in " ".join(loaded.notes)
    batches = list(stream(path, clean.encoding, DataOptions()))
    assert sum(len(batch.features) for batch in batches) == 40
    assert "line 42 is a row of totals" in " ".join(text for batch in batches for text in batch.warnings)


def test_each_file_has_its_own_totals(write, tmp_path):
    for name in "123":
        write(f"{CLEAN},{SIZE},{SALES}\n", f"parts/{name}.csv")
    assert len(assert_same_on_any_ranks(tmp_path / "parts", sizes=[2]).train) == 120


def test_what_only_resembles_totals_is_kept(write):
    firm = read(write(CLEAN.replace("\nb,", "\nTotal,") + "Total,5,0.5\n"))
    assert (len(firm.train), firm.warnings) == (41, [])
    assert len(read(write("a,b,y\n" + "0,0,0\n" * 9 + "1,1,1\n" * 2)).train) == 11
    assert len(read(pd.read_csv(write(f"{CLEAN}Total,{SIZE},{SALES}\n"))).train) == 41
    for content in (f"{CLEAN}Total,5,0.5\n", f"{CLEAN}Subtotal,{SIZE},{SALES}\na,1,1\n"):
        loaded = read(write(content))
        assert "line 42 has the value" in loaded.warnings[0] and len(loaded.train) > 40
    with pytest.raises(InputError, match=r"line 42, .* If this is a row of totals"):
        read(write(f"{CLEAN}a,Total,3\na,1,1\n"))


@pytest.mark.parametrize(
    "part",
    [
        CLEAN,
        SHOPS.to_csv(),
        "colour,kind\n" + "red,apple\nyellow,banana\n" * 20,
        "2019,2020,2021\n" + "1,5,3\n4,2,1\n" * 20,
    ],
    ids=["mixed", "indexed", "words", "years"],
)
def test_a_repeated_header_is_skipped(write, part):
    loaded = assert_same_on_any_ranks(write(f"{part}\ufeff{part}{part}"), sizes=[3])
    assert len(loaded.train) == 120
    assert "repeat the header" in " ".join(loaded.notes)


def test_a_repeated_header_in_another_order_is_refused(write):
    with pytest.raises(InputError, match="line 42 repeats the header with its columns in another order"):
        read(write(CLEAN + SHOPS.iloc[:, ::-1].to_csv(index=False)))


def test_rows_that_equal_a_header_of_small_numbers_are_data(write):
    assert len(read(write("0,1\n" + "0,1\n1,0\n" * 20), header=True).train) == 40
    assert len(read(write("0,1\n1,0\n" * 30)).train) == 60
    assert len(read(write("red,apple\nyellow,banana\n" * 20)).train) == 40


@pytest.mark.parametrize(
    ("names", "scale"),
    [
        ([2019, 2020, 2021], 5000),
        ([2022, 2020], 1),
        ([0, 1, 2], 3),
        ([1, 2, 3, 4], 9),
        ([400.5, 402.1, 407], 1),
    ],
)
def test_a_header_of_numbers(write, names, scale):
    frame = pd.DataFrame(np.random.default_rng(1).random((30, len(names))) * scale, columns=names)
    assert len(read(write(frame.to_csv(index=False))).train) == 30
    frame.insert(0, "country", [f"c{row}" for row in range(30)])
    assert len(read(write(frame.to_csv(index=False))).train) == 30


def test_a_first_row_that_may_be_codes_is_asked_about(write):
    frame = pd.DataFrame(np.random.default_rng(1).random((30, 3)), columns=[7311, 1204, 5590])
    with pytest.raises(InputError, match="--header or --no-header"):
        read(write(frame.to_csv(index=False)))


def test_ordinary_numbers_are_no_header(write):
    rng = np.random.default_rng(2)
    for trial in range(60):
        shape = rng.integers(6, 60), rng.integers(2, 6)
        values = [rng.normal(size=shape).round(1), rng.integers(0, 100, shape), rng.lognormal(size=shape)]
        frame = pd.DataFrame(values[trial % 3])
        assert len(read(write(frame.to_csv(index=False, header=False)), task="regression").train) == shape[0]


def test_an_index_does_not_pass_for_the_column_named_1(write):
    frame = pd.DataFrame(np.random.default_rng(1).random((30, 4)))
    loaded = read(write(frame.to_csv(index=False)))
    (rows,) = stream(write(frame.to_csv()), loaded.encoding, DataOptions(dtype="float64"))
    assert (rows.features.tolist(), rows.warnings) == (loaded.train.features.tolist(), ())
