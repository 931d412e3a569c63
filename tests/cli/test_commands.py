import csv
import json
import re
import subprocess
import sys

import numpy as np
import pytest

import dist_strme
from dist_strme.cli.main import run
from dist_strme.settings import SPECS
from tests.problems import classes, write_libsvm

SUMMARY = {
    *("objective", "train_accuracy", "test_accuracy", "passes", "iterations", "stop_reason", "method"),
    *("workers", "restarts", "rows", "features", "load_seconds", "train_seconds", "out"),
}


@pytest.fixture
def command(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    write_libsvm(tmp_path / "rows.txt", *classes())

    def call(line, code=0):
        actual = run(line.split())
        out, err = capfd.readouterr()
        assert actual == code, err
        return out, err

    return call


def test_train_then_resume_predict_and_report(command, tmp_path):
    out, err = command("train rows.txt --method strme-1st --passes 2 --holdout 0.25 --no-intercept --json")
    first = json.loads(out)
    assert first.keys() >= SUMMARY
    assert (first["rows"], first["features"], first["parameters"]) == (300, 6, 6)
    assert "The loss is logistic" in err
    assert "\x1b" not in err

    out, _ = command(f"resume {first['out']} --passes 5")
    assert re.search(r"Stopped +pass-budget: 5[.\d]* passes reached the budget of 5", out)

    out, err = command(f"predict {first['out']} rows.txt")
    accuracy = (np.array(out.split(), int) == classes()[1]).mean()
    assert accuracy > 0.6
    assert f"accuracy {accuracy:.2%}" in err

    command("train rows.txt --out other")
    out, _ = command(f"report {first['out']} other")
    assert "strme-newton" in (tmp_path / out.strip()).read_text()


def test_flags_win_over_the_settings_file(command, tmp_path):
    text = 'model = "mlp"\nhidden = [3]\nl2 = 0.5\nmax-iterations = 2\n'
    text += '[method]\nmethod = "storm-1st"\nmu0 = 0.25\n'
    (tmp_path / "settings.toml").write_text(text, encoding="utf-8-sig")
    command("train rows.txt --config settings.toml --l2 0.125 --out run")
    settings = dist_strme.load("run").settings
    assert [settings[name] for name in ("hidden", "l2", "method", "mu0")] == [[3], 0.125, "storm-1st", 0.25]


def test_a_table_is_predicted_by_column_names_with_the_users_labels(command, tmp_path):
    rows = [
        (size, colour, "=big" if size > 10 else "small") for size in range(21) for colour in ("red", "blue")
    ]
    (tmp_path / "train.csv").write_text("size,colour,kind\n" + "".join(f"{a},{b},{c}\n" for a, b, c in rows))
    (tmp_path / "new.csv").write_text("colour;size\ngreen;19\nred;2\n")
    command("train train.csv --out run")
    out, err = command("predict run new.csv")
    assert out == "=big\nsmall\n"
    assert "Warning: 1 value" in err

    command("predict run new.csv --probabilities --out out.csv")
    with open(tmp_path / "out.csv") as file:
        header, big, small = csv.reader(file)
    assert not any(cell.startswith("=") for cell in (*header, *big))
    assert float(big[1]) > 0.9 > 0.1 > float(small[1])

    before = (tmp_path / "out.csv").read_text()
    (tmp_path / "new.csv").write_text("colour;size\nred;2\nred;many\n")
    assert "line 3" in command("predict run new.csv --out out.csv", code=2)[1]
    assert (tmp_path / "out.csv").read_text() == before


def test_what_the_users_code_prints_stays_out_of_the_json(command, tmp_path):
    code = (
        "import torch\nprint('hello')\ndef build():\n    return torch.nn.Sequential(torch.nn.Linear(6, 2))\n"
    )
    (tmp_path / "net.py").write_text(code)
    out, err = command("train rows.txt --model net.py:build --passes 1 --json")
    assert json.loads(out)["method"] == "strme-kron"
    assert "hello" in err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("train absent.csv", "absent.csv"),
        ("train nan.txt --workers 2", "line 2"),
        ("train one.txt --workers 2", "only one class"),
        ("train rows.txt --holdout 1.5", "holdout must be below 1"),
        ("train rows.txt --method newton", "Did you mean 'strme-newton'"),
        ("train rows.txt --pases 3", "--passes"),
        ("train rows.txt --config absent.toml", "absent.toml"),
        ("train rows.txt --config rows.txt", "not valid TOML"),
        ("train rows.txt --out rows.txt", "Cannot make the run folder"),
        ("train rows.txt one.txt", "in quotes"),
        ("resume absent", "not a run folder"),
        ("predict . rows.txt", "has no run.json"),
        ("report absent", "not a run folder"),
    ],
)
def test_bad_input_exits_with_2_and_one_message(command, tmp_path, line, message):
    (tmp_path / "nan.txt").write_text("1 1:2\n0 1:nan\n")
    (tmp_path / "one.txt").write_text("1 1:2\n1 1:3\n")
    out, err = command(line, code=2)
    assert out == ""
    assert message in err
    assert "Traceback" not in err
    assert not list(tmp_path.glob("runs/*"))


def test_the_help_shows_every_flag_once_in_groups_with_the_common_ones_first(command):
    out, _ = command("train --help")
    _, *parts = re.split(r"^(\w[\w ]*):\n", out, flags=re.MULTILINE)
    flags = (re.findall(r"^  (?:-h, )?--([\w-]+)", text, re.MULTILINE) for text in parts[1::2])
    groups = dict(zip(parts[::2], flags, strict=True))
    assert list(groups)[:2] == ["Arguments", "Common options"]
    assert {"model", "out", "passes", "workers"} <= set(groups["Common options"])
    assert "mu0" in groups["Method"]
    shown = [flag.replace("-", "_") for group in groups.values() for flag in group]
    assert sorted(shown) == sorted([*SPECS, "model", "test", "config", "out", "json", "help"])


def test_help_and_version_import_nothing_heavy():
    script = (
        "import sys; from dist_strme.cli.main import run; run(['train', '--help']); run(['--version']); "
        "print(sorted({'torch', 'numpy', 'ray'} & set(sys.modules)))"
    )
    out = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert "--max-time" in out
    assert out.endswith(f"dist-strme {dist_strme.__version__}\n[]\n")


@pytest.mark.parametrize(
    ("name", "rows", "least"), [("adult-train.csv", 32561, 0.84), ("winequality-white.csv", 4898, 0.5)]
)
def test_real_tables_need_no_flags(real_data, command, name, rows, least):
    out, _ = command(f"train {real_data / 'tables' / name} --holdout 0.2 --json")
    summary = json.loads(out)
    assert (summary["stop_reason"], summary["test_accuracy"] >= least) == ("converged", True)
    assert len(command(f"predict {summary['out']} {real_data / 'tables' / name}")[0].splitlines()) == rows


def test_predict_reads_a_file_as_training_did_or_as_it_is(command, tmp_path):
    text = "цвет:вид\n" + "красный:да\nсиний:нет\n" * 5
    (tmp_path / "old.txt").write_text(text, encoding="cp1251")
    (tmp_path / "new.csv").write_text(text.replace(":", ","), encoding="utf-8")
    command("train old.txt --encoding cp1251 --delimiter : --format csv --header --out run")
    assert command("predict run old.txt")[0] == command("predict run new.csv")[0] == "да\nнет\n" * 5


def test_out_overwrites_neither_data_nor_the_run(command):
    command("train rows.txt --out run")
    for target in ("rows.txt", "run/run.json", "run/model.safetensors"):
        assert "overwrite" in command(f"predict run rows.txt --out {target}", code=2)[1]
        assert "no HTML page" in command(f"report run --out {target}", code=2)[1]
    assert len(command("predict run rows.txt")[0].split()) == 400


def test_a_closed_pipe_does_not_lose_the_run(tmp_path):
    line = [sys.executable, "-m", "dist_strme", "train", "digits", "--out", tmp_path]
    with subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as process:
        process.stdout.close()
    assert dist_strme.load(tmp_path).stop_reason == "converged"
