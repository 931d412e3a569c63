"""The time left and the tokens a second in the progress table."""

from types import SimpleNamespace

import pytest
import torch
from torch import nn

import dist_strme
from dist_strme.record import Record
from dist_strme.settings import Settings
from dist_strme.training.driver.observers import Pace


def record(iteration):
    """Each iteration takes 10 of 100 rows, and one second of training."""
    return Record(iteration, iteration / 10, 10 * iteration, 0, 0, float(iteration), 10, 1.0, 1.0, True)


@pytest.mark.parametrize(
    ("budget", "left"),
    [
        ({"passes": 3}, 40),
        ({"passes": 3, "max_iterations": 12}, 4),
        ({"max_rows": 150}, 10),
        ({"max_time": 9}, 0),
        ({"passes": 1000, "method": "strme-newton"}, None),
    ],
)
def test_the_time_left_is_by_the_clock_and_to_the_nearest_budget(budget, left):
    pace = Pace(SimpleNamespace(settings=Settings(**budget), labels=1.0), record(5))
    for iteration in range(6, 11):
        pace.see(record(iteration), 100 + 2.0 * iteration)
    assert pace.seconds_left(record(10), 120.0) == pytest.approx(left)
    assert pace.tokens_per_second(record(10)) is None


def test_rows_of_many_labels_show_tokens_a_second(capsys):
    tokens = torch.randint(5, (64, 12))
    model = nn.Sequential(nn.Embedding(5, 4), nn.Linear(4, 5))
    result = dist_strme.fit(model, (tokens, tokens), loss="cross-entropy", max_iterations=3, verbose=True)
    lines, last = capsys.readouterr().err.splitlines(), result.history[-1]
    assert any(line.endswith("left  tokens/s") for line in lines)
    assert lines[-1].split()[-2:] == ["0:00:00", f"{12 * last.gradient_rows / last.seconds:,.0f}"]
