import datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import dist_strme
from dist_strme.data.tables import dates
from dist_strme.errors import InputError
from tests.data.reading import assert_same_on_any_ranks, predicted, read, read_on

DAYS = pd.date_range("2023-01-01", periods=60, freq="3D")
TIMES = DAYS + pd.to_timedelta(np.arange(60) * 97, "min")


def table(cells, name="day"):
    return pd.DataFrame({name: cells, "y": np.arange(len(cells)) * 0.5}).to_csv(index=False)


def seconds(features, encoding):
    column = encoding.layout.columns[0]
    return np.rint(features[:, 0] * column.scale + column.mean).tolist()


@pytest.mark.parametrize(
    "form",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%-m/%-d/%y", "%d.%m.%Y", "%d-%m-%Y"),
        *("%d-%b-%y", "%B %-d, %Y", "%A, %d %B %Y", "%d%b%Y", "%Y年%m月%d日", "%Y-%m-%d %H:%M"),
        *("%Y-%m-%dT%H:%M:%S.000Z", "%Y-%m-%d %H:%M:%S UTC", "%m/%d/%Y %I:%M %p", "%d/%b/%Y:%H:%M:%S +0000"),
        *("%a, %d %b %Y %H:%M:%S GMT", "%a %b %d %H:%M:%S UTC %Y"),
    ],
)
def test_every_form_is_the_same_instant(write, form):
    instants = TIMES if "%M" in form else DAYS
    path, expected = write(table(instants.strftime(form)), "a.csv"), [each.timestamp() for each in instants]
    loaded = read(path)
    assert (seconds(loaded.train.features, loaded.encoding), loaded.warnings) == (expected, [])
    typed = read(pd.DataFrame({"day": instants, "y": np.arange(60) * 0.5})).encoding
    assert seconds(predicted(path, typed)[0], typed) == expected


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
def test_units_zones_and_counts_of_time(write, unit):
    loaded = read(write(table(TIMES)))
    zoned = TIMES.as_unit(unit).tz_localize("UTC").tz_convert("America/New_York")
    for cells in (zoned, zoned.strftime("%d %b %Y %H:%M %Z"), zoned.strftime("%Y/%m/%d %H:%M%z"), zoned.asi8):
        features = predicted(pd.DataFrame({"day": cells}), loaded.encoding)[0]
        np.testing.assert_array_equal(features, loaded.train.features)


def test_excels_day_numbers_are_read_but_not_any_number(write):
    encoding = read(write(table(DAYS))).encoding
    assert seconds(predicted(write("day\n44927\n"), encoding)[0], encoding) == [DAYS[0].timestamp()]
    with pytest.raises(InputError, match="'2023' is not a date"):
        predicted(write("day\n2023\n"), encoding)


def test_fractions_durations_and_far_dates():
    exact = datetime.datetime(9999, 12, 31, 1, 2, 3, 250_000, datetime.UTC)
    assert dates.readings("9999-12-31 01:02:03.25") == {"": exact.timestamp()}
    assert dates.as_seconds(pa.array([None, exact])[1:]).tolist() == [exact.timestamp()]
    waits = pd.to_timedelta([1, 2, 6], "min")
    loaded = read(pd.DataFrame({"wait": waits.as_unit("ns"), "y": [0, 1, 0]}))
    features = predicted(pd.DataFrame({"wait": waits.as_unit("s")}), loaded.encoding)[0]
    assert seconds(features, loaded.encoding) == [60, 120, 360]


@pytest.mark.parametrize(
    "text", ["1.2.10", "10:30:00", "2024-13-01", "31/02/2024", "May 12", "march madness 2024"]
)
def test_what_is_no_date(text):
    assert dates.readings(text) == {}


@pytest.mark.parametrize("form", ["%Y-%m", "%b %Y", "%m/%Y"])
def test_a_trend_carries_on_to_later_months(write, form):
    months = pd.date_range("2020-01-01", periods=40, freq="MS").strftime(form)
    result = dist_strme.fit("linear", write(table(months[:36]), "a.csv"))
    np.testing.assert_allclose(result.predict(pd.DataFrame({"day": months})), np.arange(40) * 0.5, atol=0.05)


def test_a_late_date_settles_day_and_month(write, small_blocks):
    path = write(table(["01/02/2024"] * 150 + ["NaT", "13/02/2024"]))
    loaded = assert_same_on_any_ranks(path, sizes=[3])
    assert "read as day, month, year" in " ".join(loaded.notes)
    february = [pd.Timestamp("2024-02-01").timestamp()]
    for content in ("day\n01/02/2024\n", "day\n02/01/2024\n02/28/2024\n"):
        assert seconds(predicted(write(content), loaded.encoding)[0], loaded.encoding)[:1] == february


def test_an_ambiguous_order_is_pointed_out_and_mixed_ones_are_refused(write):
    path = write(table(["01/01/2024", "01/02/2024", "01/03/2024"]))
    for loaded in (read_on(1, path)[0], read_on(3, path)[0]):
        (warning,) = (text for text in loaded.warnings if "--date-order" in text)
        assert "line 3, column 1 ('day'): day and month are ambiguous in the date '01/02/2024'" in warning
        assert loaded.encoding.layout.columns[0].order == "mdy"
    loaded = read(path, date_order="mdy")
    assert np.diff(seconds(loaded.train.features, loaded.encoding)).tolist() == [86400, 86400]
    with pytest.raises(InputError, match="--date-order"):
        predicted(path, read(write(table(DAYS), "iso.csv")).encoding)
    with pytest.raises(InputError, match=r"line 3, .*'01/13/2024' is not a date in the order day, month"):
        read(write(table(["13/01/2024", "01/13/2024"])))
    with pytest.raises(InputError, match=r"line 4, .*'soon' is not a date"):
        read(write(table(["2024-01-01", "2024-01-02", "soon"])))
