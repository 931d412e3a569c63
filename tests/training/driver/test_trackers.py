"""Weights & Biases offline, and MLflow on a folder."""

import importlib.util
import json

import pytest

import dist_strme
from dist_strme import InputError

TOKEN = "0123456789abcdef0123456789abcdef01234567"


@pytest.fixture(autouse=True)
def private(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("WANDB_DIR", "WANDB_CACHE_DIR", "WANDB_CONFIG_DIR", "WANDB_DATA_DIR"):
        monkeypatch.setenv(name, str(tmp_path))
    for name in ("WANDB_API_KEY", "MLFLOW_TRACKING_TOKEN"):
        monkeypatch.setenv(name, TOKEN)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", str(tmp_path / "store"))
    monkeypatch.setenv("MLFLOW_ALLOW_FILE_STORE", "true")


@pytest.fixture
def mlflow():
    return pytest.importorskip("mlflow")


@pytest.fixture
def wandb():
    yield (wandb := pytest.importorskip("wandb"))
    wandb.teardown()


def fit(**settings):
    return dist_strme.fit("mlp", "digits", hidden=4, max_iterations=3, **settings)


def only_run(mlflow):
    client = mlflow.MlflowClient()
    (run,) = client.search_runs([each.experiment_id for each in client.search_experiments()])
    return run, [(each.step, each.value) for each in client.get_metric_history(run.info.run_id, "loss")]


def offline_rows(file):
    """The file is a LevelDB log: after its header, blocks of 32 KiB with parts of protocol buffers."""
    from wandb.proto.wandb_internal_pb2 import Record

    content, at, parts = file.read_bytes(), 7, b""
    while at + 7 <= len(content):
        size, kind = int.from_bytes(content[at + 4 : at + 6], "little"), content[at + 6]
        parts, at = parts + content[at + 7 : at + 7 + size], at + 7 + size
        at += -at % 32768 if -at % 32768 < 7 else 0
        if kind in (1, 4):
            items, parts = Record.FromString(parts).history.item, b""
            if items:
                yield {item.key or item.nested_key[0]: json.loads(item.value_json) for item in items}


def test_every_record_arrives_and_a_resume_continues_the_runs(tmp_path, mlflow, wandb, capfd):
    fit(track="wandb,mlflow,tensorboard", out="run")
    expected = [(r.iteration, r.loss) for r in dist_strme.resume("run", max_iterations=5).history]
    assert len(expected) == 5

    run, losses = only_run(mlflow)
    assert (losses, run.info.status, run.data.params["method"]) == (expected, "FINISHED", "strme-kron")
    files = list(tmp_path.glob("wandb/offline-run-*/*.wandb"))
    assert len({file.name for file in files}) == 1 and wandb.run is None
    assert sorted((row["iteration"], row["loss"]) for file in files for row in offline_rows(file)) == expected
    assert any(tmp_path.glob("run/tensorboard/events*"))

    assert TOKEN not in "".join(capfd.readouterr())
    assert not [
        file for file in tmp_path.rglob("*") if file.is_file() and TOKEN.encode() in file.read_bytes()
    ]


def test_the_callers_run_is_used_and_left_open(mlflow):
    with mlflow.start_run():
        fit(track=["mlflow"])
        run, losses = only_run(mlflow)
    assert (run.info.status, len(losses)) == ("RUNNING", 3)


def test_a_run_that_fails_is_marked_so(mlflow):
    with pytest.raises(ZeroDivisionError):
        fit(track="mlflow", callbacks=lambda record: 1 / 0)
    assert only_run(mlflow)[0].info.status == "FAILED"


def test_a_failing_tracker_costs_no_training_and_shows_no_secret(mlflow, monkeypatch):
    def fail(*_, **__):
        raise OSError(f"https://me:hunter2@localhost refused {TOKEN}")

    hidden = "OSError: https://me:<hidden>@localhost refused <hidden>$"
    with pytest.warns(UserWarning, match=f"mlflow misses records: {hidden}"):
        result = fit(
            track="mlflow", callbacks=lambda _: monkeypatch.setattr(mlflow.MlflowClient, "log_batch", fail)
        )
    assert len(result.history) == 3
    with pytest.raises(InputError, match=f"Cannot start a run in mlflow: {hidden}"):
        fit(track="mlflow")


def test_a_wrong_name_and_a_missing_package_are_named_before_anything_is_written(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="Did you mean 'wandb'"):
        fit(track="wnadb")
    find = importlib.util.find_spec
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None if name == "mlflow" else find(name))
    with pytest.raises(InputError, match=r"pip install 'dist-strme\[mlflow\]'"):
        fit(track="mlflow", out="run")
    assert not (tmp_path / "run").exists()
