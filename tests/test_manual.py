"""The manual's examples run, its links lead somewhere, and it names every setting."""

import json
import re
import runpy
import shlex
from pathlib import Path

import numpy as np
import pytest
import statsmodels.formula.api as smf
import torch

import dist_strme
from dist_strme.cli.main import run
from dist_strme.settings import SPECS

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def test_the_readme_commands_run(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    rows = [(f"{18 + i % 50},{('basic', 'gold')[i % 2]}", ("no", "yes")[i % 50 > 24]) for i in range(200)]
    Path("customers.csv").write_text("\n".join(["age,plan,churn", *map(",".join, rows)]))
    Path("new-customers.csv").write_text("age,plan\n20,gold\n65,basic\n")
    lines = [line for block in blocks("README.md", "sh") for line in block.splitlines()]
    commands = [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("scripts/run ")]
    assert len(commands) >= 2
    assert [run(command) for command in commands] == [0] * len(commands)
    out, err = capfd.readouterr()
    assert "strme-kron on 2 × " in err
    assert float(re.search(r"test accuracy ([\d.]+)%", out)[1]) > 95
    assert re.findall(r"^(no|yes)\b", Path("predictions.csv").read_text(), re.MULTILINE) == ["no", "yes"]


def test_the_readme_goes_from_chats_to_a_model_that_transformers_generates_from(tmp_path, monkeypatch):
    import transformers

    lines = [line for block in blocks("README.md", "sh") for line in block.splitlines()]
    train, export = (shlex.split(line)[1:] for line in lines if line.startswith("dist-strme "))
    try:
        transformers.AutoConfig.from_pretrained(train[train.index("--model") + 1].removeprefix("hf:"))
    except OSError as error:
        pytest.skip(f"the Hugging Face Hub cannot be reached: {error}")
    monkeypatch.chdir(tmp_path)
    asked = [{"role": "system", "content": "Hi."}, {"role": "user", "content": "Where is my order?"}]
    chat = {"messages": [*asked, {"role": "assistant", "content": "It left today."}]}
    Path("chats.jsonl").write_text(json.dumps(chat))
    assert run(train) == run(export) == 0
    assert not any(file.stat().st_size > 50e6 for file in Path("runs/chat").iterdir())
    generate = transformers.pipeline("text-generation", "my-model", max_new_tokens=3, do_sample=False)
    assert generate(asked)[0]["generated_text"][-1]["content"]
    prompt = generate.tokenizer.apply_chat_template(asked, add_generation_prompt=True)["input_ids"]
    tokens = generate.tokenizer.apply_chat_template(chat["messages"], return_tensors="pt")["input_ids"]
    labels = tokens.index_fill(1, torch.arange(len(prompt)), -100)
    first = json.loads(Path("runs/chat/history.jsonl").read_text().splitlines()[0])["loss"]
    last = json.loads(Path("runs/chat/run.json").read_text())["summary"]["objective"]
    # The merged weights are rounded to the base's bfloat16.
    assert generate.model(tokens, labels=labels).loss.item() == pytest.approx(last, abs=0.1 * (first - last))


@pytest.mark.parametrize("guide", ["first-steps", "cluster", "large-models", "troubleshooting"])
def test_a_guides_commands_run(tmp_path, monkeypatch, guide):
    monkeypatch.chdir(tmp_path)
    lines = blocks(f"docs/guides/{guide}.md", "sh")[0].splitlines()
    assert {run(shlex.split(line, comments=True)[1:]) for line in lines} == {0}


@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        *(f"docs/{name}.md" for name in ("linear", "runs", "pytorch")),
        *(f"docs/guides/{name}.md" for name in ("first-steps", "from-adamw")),
    ],
)
def test_the_python_examples_run(tmp_path, monkeypatch, request, page):
    monkeypatch.chdir(tmp_path)
    names = {}
    for code in blocks(page, "python"):
        if "from_pretrained" in code:
            request.getfixturevalue("pretrained")
        exec(code, names)
    assert names["accuracy"] > 0.9


def test_the_glm_guide_finds_the_true_effects_in_python_and_from_a_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for code in blocks("docs/guides/glms.md", "python"):
        exec(code, names)
    rows = names["policies"].assign(claims=names["claims"])
    theirs = smf.poisson("claims ~ zone + age + noise", rows, exposure=names["years"]).fit(disp=0).params
    assert names["table"].coef.drop("zone[east]").to_numpy() == pytest.approx(theirs.to_numpy(), abs=1e-6)
    assert names["table"].coef[["zone[north]", "age"]].to_numpy() == pytest.approx([0.5, -0.01], rel=0.1)
    assert {run(shlex.split(line)[1:]) for line in blocks("docs/guides/glms.md", "sh")[0].splitlines()} == {0}
    expected = names["model"].predict(names["policies"]) * names["years"]
    assert np.loadtxt("expected.csv") == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_setting_is_in_the_manual():
    text = " ".join(page.read_text() for page in PAGES).replace("-", "_")
    assert [name for name in SPECS if not re.search(rf"`(__(no_)?)?{name}\b", text)] == []


def test_the_reference_is_up_to_date_and_has_every_public_name():
    text = (ROOT / "docs/reference.md").read_text()
    assert text == runpy.run_path(str(ROOT / "docs/write_reference.py"))["page"]()
    shown = re.findall(r"^### dist_strme\.(\w+)$", text, re.MULTILINE)
    assert set(shown) == set(dist_strme.__all__) - {"__version__"}
