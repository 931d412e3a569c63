import json

import pytest
import torch

from dist_strme.cli import doctor
from dist_strme.cli.main import run
from dist_strme.errors import RunError


def test_two_local_workers_are_found_healthy(capfd):
    assert run(["doctor", "--device", "cpu", "--json"]) == 0
    out, err = capfd.readouterr()
    findings = json.loads(out)
    assert err == ""
    assert findings["ok"] and findings["problems"] == []
    assert [(rank["rank"], rank["device"]) for rank in findings["ranks"]] == [(0, "cpu"), (1, "cpu")]
    assert all(rank["interface"].startswith("lo") for rank in findings["ranks"])
    assert [(t["bytes"], t["correct"]) for t in findings["all_reduce"]] == [
        (4 * values, True) for values in doctor.REDUCED_VALUES
    ]
    assert findings["fit"]["iterations"] == 10 and findings["fit"]["difference"] < 1e-10

    text = doctor.describe(findings)
    assert findings["ranks"][1]["node"] in text and "16,000,000 bytes" in text
    assert text.endswith("All checks passed.")


@pytest.fixture
def without_workers(monkeypatch):
    """Leaves the doctor's judgement, and takes away what it judges."""
    monkeypatch.setattr(doctor, "uses_ray", lambda resources: False)
    monkeypatch.setattr(doctor, "launch", lambda driver, resources: None)


def test_a_wrong_answer_is_a_problem(without_workers, monkeypatch, capsys):
    fit = doctor.fit

    def skewed(model, data, workers=None, **settings):
        return fit(model, data, l2=1e-2 if workers else 1e-4, **settings)

    monkeypatch.setattr(doctor, "fit", skewed)
    assert run(["doctor", "--workers", "2", "--device", "cpu"]) == 1
    assert "Problem: The workers' fit is not the one" in capsys.readouterr().out


def test_a_lost_worker_is_a_problem(without_workers, monkeypatch):
    def lose(driver, resources):
        raise RunError("Worker 1 died.")

    monkeypatch.setattr(doctor, "launch", lose)
    findings = doctor.doctor(None, 2, "cpu")
    assert not findings["ok"] and doctor.describe(findings) == "Problem: Worker 1 died."


@pytest.mark.gpu
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_every_gpu_is_found_healthy():
    findings = doctor.doctor(None, None, "cuda")
    assert findings["ok"], doctor.describe(findings)
    devices = [rank["device"].split()[0] for rank in findings["ranks"]]
    assert devices == [f"cuda:{index}" for index in range(torch.cuda.device_count())]
