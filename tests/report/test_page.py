import math
import re
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from dist_strme.report import RunView, page
from dist_strme.report.panels import panels, thinned
from dist_strme.report.svg import Axis
from tests.report.views import SUMMARY, record, view


class Parsed(HTMLParser):
    def __init__(self, views):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(page(views).encode().decode())

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data

    def values(self, name):
        return [attributes[name] for _, attributes in self.tags if name in attributes]

    def points(self):
        return np.array([point.split(",") for line in self.values("points") for point in line.split()], float)


def test_the_page_has_every_plot_the_settings_and_the_stop_reason():
    parsed = Parsed([view()])
    assert parsed.values("aria-label") == [
        "Training loss by passes",
        "Training loss by training seconds",
        "Accuracy, % by passes",
        "Accuracy, % by training seconds",
        "Radius δ by iteration",
        "μ by iteration",
        "Sample size by iteration",
        "Gradient norm by iteration",
        "Accepted and rejected steps by iteration",
    ]
    for words in ("Time by phase", "trial points", "loading", "mu_max", "0.123456", "87.50%"):
        assert words in parsed.text
    assert "pass-budget: 2 passes reached the budget of 2" in parsed.text


def test_the_lines_hold_the_history_and_end_at_the_summary():
    shown = {(panel.title, line.label): line for panel in panels([view()])[::-1] for line in panel.lines}
    assert shown["Training loss", "on all rows"].x.tolist() == [0.5, 1, 1.5, 2, 2]
    assert shown["Training loss", "on all rows"].y.tolist() == [1 / 5, 1 / 10, 1 / 15, 1 / 20, 0.123456]
    assert shown["Accuracy, %", "test"].y[-2:].tolist() == [80, 87.5]
    assert [shown["Accepted and rejected steps", kind].y[-1] for kind in ("accepted", "rejected")] == [15, 5]


def test_the_page_fetches_nothing():
    assert not re.search(r"://|<script|<link|<img|src=|href=|url\(|@import", page([view()]))


def test_runs_are_overlaid_and_their_differences_marked():
    one, two = (
        Parsed([view()]),
        Parsed([view(), view("second", settings={"method": "strme-1st", "mu_max": 2})]),
    )
    assert two.values("aria-label") == one.values("aria-label")
    assert len(two.values("points")) == 2 * len(one.values("points"))
    assert len(set(two.values("color"))) == 2
    assert two.values("class").count("differs") == 1


def test_names_and_labels_are_text():
    words = '"><script>alert(1)</script>&amp;'
    summary = dict.fromkeys(SUMMARY, words) | {"phase_seconds": {words: 1.0}}
    parsed = Parsed([view(words, summary=summary, settings={words: words, "drop": [words]}), view()])
    assert {tag for tag, _ in parsed.tags} == {tag for tag, _ in Parsed([view(), view()]).tags}
    assert words in parsed.text


def test_a_name_that_is_not_utf8_can_be_written():
    assert "caf\ufffd" in Parsed([view(b"caf\xe9".decode(errors="surrogateescape"))]).text


def test_an_unfinished_run_shows_the_newest_figures():
    text = Parsed([view(iterations=12, summary=None)]).text
    assert "unfinished" in text
    assert "12 iterations" in text
    assert "80.00%" in text


def test_a_run_without_iterations_says_so():
    assert "nothing to plot" in Parsed([view(iterations=0, summary=None)]).text


def test_an_online_run_puts_rows_in_place_of_passes():
    online = view(passes=None, summary=SUMMARY | {"passes": None})
    assert Parsed([view(), online]).values("aria-label")[0] == "Training loss by row gradients"


def test_a_method_without_a_region_and_a_regression_have_their_own_plots():
    run = view(radius=None, mu=None, train_accuracy=None, test_accuracy=None, test_loss=0.5, summary=None)
    assert {panel.title for panel in panels([run])} == {
        "Training loss",
        "Test loss",
        "Sample size",
        "Gradient norm",
    }


@given(st.lists(st.floats() | st.none() | st.just("damaged"), min_size=1, max_size=4))
@example([5e-324])
def test_any_values_are_drawn_inside_the_plot(values):
    history = [record(k, loss=v, objective=v, radius=v, seconds=v) for k, v in enumerate(values, 1)]
    points = Parsed([RunView("odd", history, {}, None)]).points()
    assert ((points >= 0) & (points <= (520, 250))).all()


@given(st.floats(1e-30, 1e30), st.floats(1, 1e30), st.booleans())
def test_an_axis_has_a_few_distinct_ticks_within_it(low, factor, log):
    axis = Axis.around([np.array([low, low * factor])], log)
    values, labels = zip(*axis.ticks(), strict=True)
    assert 2 <= len(set(labels)) == len(labels) <= 8
    assert all(-1e-6 <= axis.fraction(value) <= 1 + 1e-6 for value in values)


@pytest.mark.parametrize("count", [801, 1000, 99_999])
def test_thinning_keeps_the_ends_and_every_spike(count):
    x, y = np.arange(count, dtype=float), np.zeros(count)
    y[[300, count - 2]] = math.pi, -1
    kept, _ = thinned(x, y)
    assert len(kept) <= 802
    assert {0, 300, count - 2, count - 1} <= set(kept)


def test_the_page_of_a_long_run_is_small():
    cycle = view(iterations=1000).history
    history = [replace(cycle[k % 1000], iteration=k, passes=k / 10) for k in range(100_000)]
    assert len(page([RunView("long", history, {}, SUMMARY)]).encode()) < 500_000


def test_a_run_that_blew_up_does_not_flatten_the_others():
    blown = replace(view("blown"), history=[record(1, loss=0.5), record(2, loss=1e20)])
    alone, overlaid = (panels(views)[0] for views in ([blown], [view(), blown]))
    assert (alone.title, alone.lines[0].y.max()) == ("Training loss", 1e20)
    assert overlaid.title == "Training loss, cut off at 107"
    assert max(line.y.max() for line in overlaid.lines) == 100 * record(1).loss


def test_every_run_of_an_overlay_has_a_colour_of_its_own():
    assert len(set(Parsed([view(str(n), 2) for n in range(30)]).values("color"))) == 30


@pytest.mark.parametrize(("model", "shown"), [("mlp", ["77, 5", "silu"]), ("cnn", ["silu"]), ("linear", [])])
def test_settings_that_the_model_ignores_are_left_out(model, shown):
    run = view(summary=SUMMARY | {"model": model}, settings={"hidden": [77, 5], "activation": "silu"})
    assert [value for value in ("77, 5", "silu") if value in Parsed([run]).text] == shown
