"""From a file and a model's name to a folder that plain transformers or torch loads."""

import functools
import json
import shutil

import pytest
import safetensors.torch
import torch
from sklearn.datasets import load_digits

import dist_strme
from dist_strme.cli.main import run
from dist_strme.models import sharding
from dist_strme.training.job import Job
from tests.pretrained.test_examples import chat, written
from tests.pytorch_problems import weights
from tests.ranks import on_ranks

ANSWERS = {"a": "b", "b": "c a", "c": "a"}


@pytest.fixture
def chats(tmp_path):
    return written(tmp_path / "chats.jsonl", [chat(*pair) for pair in ANSWERS.items()] * 40)


def command(*arguments):
    assert run([str(each) for each in arguments]) == 0


@pytest.mark.parametrize("lora", [(), ("--lora", 8)])
def test_a_chat_file_becomes_a_model_that_transformers_generates_from(bases, chats, tmp_path, capsys, lora):
    import transformers

    folder, shipped = tmp_path / "run", tmp_path / "shipped"
    command(
        "train",
        chats,
        "--model",
        bases["llama"],
        *lora,
        "--max-iterations",
        60,
        "--threads",
        1,
        "--out",
        folder,
    )
    assert "It learns 'b <end>'" in capsys.readouterr().err
    command("predict", folder, chats)
    assert capsys.readouterr().out.splitlines() == list(ANSWERS.values()) * 40
    command("export", folder, shipped, *["--merge"] * bool(lora))
    assert (shipped / "model.safetensors").stat().st_mode == (shipped / "config.json").stat().st_mode
    generate = transformers.pipeline("text-generation", str(shipped), max_new_tokens=4, do_sample=False)
    said = [generate(chat(q)["messages"])[0]["generated_text"][-1]["content"].strip() for q in ANSWERS]
    assert said == list(ANSWERS.values())
    assert (
        run(["export", str(folder), str(shipped)]) == 2 and "would be overwritten" in capsys.readouterr().err
    )


def test_an_adapters_run_holds_no_base_resumes_and_notices_another_base(bases, chats, tmp_path):
    import peft

    base, folder = shutil.copytree(bases["llama"][3:], tmp_path / "base"), tmp_path / "run"
    settings = {"lora": 2, "b0": 16, "threads": 1}
    whole = dist_strme.fit(f"hf:{base}", chats, max_iterations=6, **settings)
    stored = set()

    def look(record):
        stored.update(file.name for file in folder.iterdir())

    dist_strme.fit(f"hf:{base}", chats, max_iterations=3, out=folder, callbacks=look, **settings)
    dist_strme.resume(folder, max_iterations=6)
    assert "frozen.safetensors" not in stored
    assert all("lora_" in name for name in safetensors.torch.load_file(folder / "model.safetensors"))
    loaded = dist_strme.load(folder)
    assert torch.equal(weights(loaded), weights(whole))
    loaded.export(tmp_path / "adapter")
    tokens = torch.tensor([[2, 5, 1, 3]])
    adapted = peft.AutoPeftModelForCausalLM.from_pretrained(tmp_path / "adapter")
    torch.testing.assert_close(adapted(tokens).logits, loaded.model(tokens).logits)

    values = safetensors.torch.load_file(base / "model.safetensors")
    safetensors.torch.save_file({name: 2 * v for name, v in values.items()}, base / "model.safetensors")
    with pytest.raises(dist_strme.InputError, match="have changed since"):
        dist_strme.load(folder)
    assert torch.equal(weights(dist_strme.load(folder, bases["llama"])), weights(loaded))


def sharded_run(base, chats, folder, lora):
    dist_strme.fit(base, chats, lora=lora, b0=16, max_iterations=3, shard_weights=True, out=folder)
    return dist_strme.resume(folder, max_iterations=6).sharded


def both_sharded_runs(base, chats, folder):
    return [sharded_run(base, chats, folder / str(lora), lora) for lora in (None, 2)]


def test_a_sharded_fine_tune_resumes_and_leaves_the_folder_of_one_process(bases, chats, tmp_path):
    assert (
        on_ranks(functools.partial(both_sharded_runs, bases["llama"], chats, tmp_path), 2) == [[True] * 2] * 2
    )
    for lora in (None, 2):
        alone = dist_strme.fit(bases["llama"], chats, lora=lora, b0=16, max_iterations=6, threads=1)
        loaded = dist_strme.load(tmp_path / str(lora))
        torch.testing.assert_close(weights(loaded), weights(alone), rtol=0, atol=1e-4)
        assert loaded.objective == pytest.approx(alone.objective, rel=1e-4)
    assert all("lora_" in name for name in safetensors.torch.load_file(tmp_path / "2/model.safetensors"))


@pytest.fixture(scope="module")
def narrow_base(bases, tmp_path_factory):
    """Stored in bfloat16, so that loading converts every weight."""
    import transformers

    folder = shutil.copytree(bases["llama"][3:], tmp_path_factory.mktemp("narrow") / "llama")
    transformers.AutoModelForCausalLM.from_pretrained(folder, dtype=torch.bfloat16).save_pretrained(folder)
    return f"hf:{folder}"


def sharded_weights(base, chats):
    model = dist_strme.fit(base, chats, b0=16, max_iterations=4, shard_weights=True).model
    return torch.cat([each.full_tensor().detach().flatten() for each in model.parameters()])


def test_a_base_that_is_to_be_sharded_stays_in_files_and_is_sent_to_no_worker(
    local_ray, narrow_base, chats, monkeypatch
):
    alone = dist_strme.fit(narrow_base, chats, b0=16, max_iterations=4, threads=1).model
    expected = torch.cat([each.detach().flatten() for each in alone.parameters()])
    under_torchrun = on_ranks(functools.partial(sharded_weights, narrow_base, chats), 2)[1]
    torch.testing.assert_close(under_torchrun, expected, rtol=0, atol=1e-4)

    sent, part = [], Job.part
    monkeypatch.setattr(Job, "part", lambda *given: sent.append(job := part(*given)) or job)
    monkeypatch.setattr(sharding, "LEAST_FILE_BYTES", 1)
    model = dist_strme.fit(narrow_base, chats, b0=16, max_iterations=4, shard_weights=True, workers=2).model
    torch.testing.assert_close(model.state_dict(), alone.state_dict(), rtol=0, atol=1e-4)
    assert all(each.untyped_storage().filename for each in model.parameters())
    assert sent[0].model.module is None and all(each.is_meta for each in sent[1].model.module.parameters())


@pytest.mark.parametrize(("base", "lora"), [("bert", None), ("llama", 4)])
def test_a_table_of_texts_trains_a_classifier_that_keeps_its_labels(bases, tmp_path, base, lora):
    import transformers

    lines = [f"{i},{'a ' * (i % 3)}{('bad', 'good')[i % 2]} film,{('no', 'yes')[i % 2]}" for i in range(80)]
    (tmp_path / "reviews.csv").write_text("\n".join(["id,review,liked", *reversed(lines)]))
    settings = {"lora": lora, "holdout": 0.25, "max_iterations": 40, "threads": 1, "out": tmp_path / "run"}
    assert dist_strme.fit(bases[base], tmp_path / "reviews.csv", **settings).test_accuracy == 1
    result = dist_strme.load(tmp_path / "run")
    assert result.predict(["good film", "a a bad film"]).tolist() == ["yes", "no"]
    assert sum(block.correct for block in result.predictions(tmp_path / "reviews.csv")) == 80
    result.export(tmp_path / "shipped", merge=bool(lora))
    classify = transformers.pipeline("text-classification", str(tmp_path / "shipped"))
    assert [classify(text)[0]["label"] for text in ("good film", "a bad film")] == ["yes", "no"]


@pytest.mark.filterwarnings("error:.*merged")
def test_a_change_below_bfloat16s_resolution_survives_the_merge(bases, chats, tmp_path):
    import transformers

    load = transformers.AutoModelForCausalLM.from_pretrained
    base = shutil.copytree(bases["llama"][3:], tmp_path / "base")
    load(bases["llama"][3:], dtype=torch.bfloat16).save_pretrained(base)
    result = dist_strme.fit(f"hf:{base}", chats, lora=4, max_iterations=1, mu0=1e-3, threads=1)
    result.export(tmp_path / "shipped", merge=True)
    shipped, along, nearest, whole = load(tmp_path / "shipped", dtype="auto"), 0, 0, 0
    for name, layer in result.model.get_base_model().named_modules():
        if hasattr(layer, "lora_A"):
            old, change = layer.base_layer.weight, layer.get_delta_weight("default").detach()
            along += ((shipped.get_submodule(name).weight.float() - old) * change).sum().item()
            nearest += (((old + change).bfloat16().float() - old) * change).sum().item()
            whole += change.square().sum().item()
    assert shipped.dtype == torch.bfloat16
    assert nearest < 0.5 * whole and along == pytest.approx(whole, rel=0.15)


def test_a_sequence_to_sequence_model_learns_its_completions(bases):
    rows = [{"prompt": question, "completion": f"{answer} <end>"} for question, answer in ANSWERS.items()]
    result = dist_strme.fit(bases["t5"], rows * 20, max_iterations=60, threads=1)
    assert result.predict(rows, max_new_tokens=4).tolist() == list(ANSWERS.values())


def test_an_image_classifier_is_exported_with_the_processor_that_it_trained_with(bases, tmp_path):
    import transformers
    from PIL import Image

    pixels, labels = load_digits(n_class=2, return_X_y=True)
    for at, (image, label) in enumerate(zip(pixels[:80], labels, strict=False)):
        (folder := tmp_path / "images" / ("zero", "one")[label]).mkdir(parents=True, exist_ok=True)
        Image.fromarray((15 * image).astype("uint8").reshape(8, 8)).save(folder / f"{at}.png")
    dist_strme.fit(bases["vit"], tmp_path / "images", max_iterations=25, threads=1, out=tmp_path / "run")
    result = dist_strme.load(tmp_path / "run")
    result.export(tmp_path / "shipped")
    best = transformers.pipeline("image-classification", str(tmp_path / "shipped"))(
        str(folder / f"{at}.png")
    )[0]
    chances = result.predict_proba(15 * pixels[at].reshape(1, *result.encoding.input_shape) / 255)
    assert best["label"] == folder.name and best["score"] == pytest.approx(chances.max(), abs=1e-4)


def test_any_other_network_is_exported_as_a_program(tmp_path):
    command("train", "digits", "--model", "mlp", "--max-iterations", 3, "--out", tmp_path / "run")
    command("export", tmp_path / "run", tmp_path / "shipped")
    program, rows = torch.export.load(tmp_path / "shipped/model.pt2").module(), torch.rand(5, 64)
    result = dist_strme.load(tmp_path / "run")
    rows = rows.view(5, *result.encoding.input_shape)
    torch.testing.assert_close(program(rows), result.model(rows))
    assert json.loads((tmp_path / "shipped/encoding.json").read_text())["classes"] == list(range(10))
    with pytest.raises(dist_strme.InputError, match="has no adapter"):
        result.export(tmp_path / "merged", merge=True)


def test_torchvisions_weights_are_loaded_but_for_the_head(tmp_path, monkeypatch):
    import torchvision

    name, stored = "shufflenet_v2_x0_5", torchvision.models.shufflenet_v2_x0_5().state_dict()
    (tmp_path / "hub/checkpoints").mkdir(parents=True)
    url = torchvision.models.get_model_weights(name).DEFAULT.url
    torch.save(stored, tmp_path / "hub/checkpoints" / url.rpartition("/")[2])
    monkeypatch.setenv("TORCH_HOME", str(tmp_path))
    data = torch.rand(4, 1, 8, 8), torch.arange(4) % 2
    model = dist_strme.fit(name, data, pretrained=True, max_iterations=1, mu0=1e-9).model
    torch.testing.assert_close(model.conv1[0].weight, stored["conv1.0.weight"])
    assert model.fc.out_features == 2
