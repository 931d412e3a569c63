"""Reports and event files of real runs."""

import json
import shutil

import pytest

import dist_strme
from dist_strme.report import write_report


def train(out, **settings):
    return dist_strme.fit("linear", "digits", method="strme-1st", holdout=0.2, out=out, threads=1, **settings)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    out = tmp_path_factory.mktemp("runs") / "finished"
    return train(out, max_iterations=8), out


def test_a_run_writes_the_page_that_the_command_would(finished, tmp_path):
    result, run = finished
    path = write_report([str(run)], str(tmp_path / "again.html"))
    assert path == str(tmp_path / "again.html")
    assert (tmp_path / "again.html").read_bytes() == (run / "report.html").read_bytes()
    assert result.stop_message in (run / "report.html").read_text("utf-8")


def test_a_result_plots_its_history(finished):
    result, _ = finished
    (radius,) = (axes for axes in result.plot().axes if axes.get_title() == "Radius δ")
    assert radius.lines[0].get_ydata().tolist() == [record.radius for record in result.history]


def test_a_killed_run_shows_its_whole_lines(finished, tmp_path):
    run = shutil.copytree(finished[1], tmp_path / "killed")
    (run / "run.json").write_text(json.dumps(json.loads((run / "run.json").read_text()) | {"summary": None}))
    (run / "history.jsonl").write_bytes((run / "history.jsonl").read_bytes()[:-30])
    assert write_report([str(run)]) == str(run / "report.html")
    assert "7 iterations are recorded" in (run / "report.html").read_text("utf-8")


def test_the_page_of_several_runs_goes_into_the_current_folder_or_a_named_one(
    finished, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    runs = [str(finished[1]), str(shutil.copytree(finished[1], "copy"))]
    assert write_report(runs) == "report.html"
    assert "2 runs" in (tmp_path / "report.html").read_text("utf-8")
    assert write_report(runs, "copy") == "copy/report.html"


def test_a_missing_run_or_destination_is_named(finished, tmp_path):
    with pytest.raises(dist_strme.InputError, match="nowhere is not a run folder"):
        write_report([str(tmp_path / "nowhere")])
    with pytest.raises(dist_strme.InputError, match=r"Cannot write .*nowhere/page.html"):
        write_report([str(finished[1])], str(tmp_path / "nowhere/page.html"))


def test_event_files_hold_each_iteration_once_after_a_resume(tmp_path):
    accumulator = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    train(tmp_path / "run", max_iterations=4, tensorboard=True)
    result = dist_strme.resume(tmp_path / "run", max_iterations=7)

    events = accumulator.EventAccumulator(str(tmp_path / "run/tensorboard")).Reload()
    assert [event.step for event in events.Scalars("radius")] == list(range(1, 8))
    assert [e.value for e in events.Scalars("radius")] == pytest.approx([r.radius for r in result.history])
    assert events.Scalars("test_accuracy")[-1].value == pytest.approx(result.test_accuracy)


def test_tensorboard_needs_a_run_folder():
    with pytest.raises(dist_strme.InputError, match="needs out"):
        train(None, tensorboard=True)
