"""What a model is shown of each kind of row, what it learns of it, and how bad rows are named."""

import gzip
import json
import shutil
import zipfile

import numpy as np
import pandas
import pyarrow as pa
import pyarrow.parquet
import pytest
import torch

import dist_strme
from dist_strme.data import DataOptions
from dist_strme.data.records import rows_of
from dist_strme.data.source import Reading
from dist_strme.models.blueprint import Blueprint
from dist_strme.pretrained.preparation import prepared
from dist_strme.settings import Settings
from tests.pretrained.conftest import TEMPLATE, WORDS, tokenizer


def chat(*texts):
    return {"messages": [{"role": ("user", "assistant")[i % 2], "content": t} for i, t in enumerate(texts)]}


def written(path, rows):
    path.write_text("".join(json.dumps(row) + "\n" for row in rows))
    return path


def ready(name, data, **settings):
    return prepared(Blueprint.of(name), data, None, Settings(**settings), DataOptions())


def shown(rows):
    """Each row's words, with those that are learnt in capitals."""

    def words(row):
        pairs = zip(row["input_ids"], row.get("labels", row["input_ids"]), strict=True)
        return " ".join(WORDS[token].upper() if label == token else WORDS[token] for token, label in pairs)

    return [words(rows[at]) for at in range(len(rows))]


@pytest.fixture
def with_template(bases, tmp_path):
    def make(template):
        folder = shutil.copytree(bases["llama"][3:], tmp_path / "base")
        (folder / "chat_template.jinja").unlink()
        tokenizer(template).save_pretrained(folder)
        return f"hf:{folder}"

    return make


# As a reasoning model's does, it writes the last turn in another way than the earlier ones.
UNSTEADY = TEMPLATE.replace("{{ m.content }}", "{{ 'film ' if loop.last and loop.index > 1 }}{{ m.content }}")


@pytest.mark.parametrize(("name", "form"), [("chats.log", None), ("chats", None), ("chats.txt", "jsonl")])
def test_json_lines_are_read_under_any_name(tmp_path, name, form):
    chats = [chat("good", "film"), chat("bad", "plot")]
    rows = rows_of(written(tmp_path / name, chats), Reading(DataOptions(format=form)))
    assert [row.values for row in rows] == chats


def test_every_file_of_json_lines_in_a_zip_is_read(tmp_path):
    chats = [chat("good", "film"), chat("bad", "plot")]
    with zipfile.ZipFile(tmp_path / "chats.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for name, each in zip(("a.jsonl", "b.jsonl"), chats, strict=True):
            archive.writestr(name, json.dumps(each))
    assert [row.values for row in rows_of(tmp_path / "chats.zip", Reading(DataOptions()))] == chats


def test_only_the_answers_of_a_conversation_are_learnt(bases):
    found = ready(bases["llama"], [chat("a b", "b", "b", "a c")])
    assert shown(found.data) == ["<user> a b <end> <bot> B <END> <user> b <end> <bot> A C <END>"]
    assert "It learns 'b <end> a c <end>'" in found.notes[-1] and found.settings.passes == 3


def test_answers_are_found_in_a_template_that_rewrites_earlier_turns(with_template):
    rows = ready(with_template(UNSTEADY), [chat("b", "b", "a", "c")]).data
    assert shown(rows) == ["<user> b <end> <bot> B <END> <user> a <end> <bot> film C <END>"]


@pytest.mark.parametrize(
    ("row", "expected"),
    [
        ({"prompt": "a b", "completion": " c"}, "a b C <END>"),
        (
            {"prompt": chat("a", "b", "c")["messages"], "completion": chat("", "a")["messages"][1:]},
            "<user> a <end> <bot> b <end> <user> c <end> <bot> A <END>",
        ),
        ({"input_ids": [5, 6, 7], "completion_mask": [0, 0, 1]}, "a b C"),
        ({"input_ids": [5, 6, 7], "labels": [5, 6, -100], "assistant_masks": [0, 1, 1]}, "a B c"),
    ],
)
def test_prompts_and_masked_tokens_are_not_learnt(bases, row, expected):
    assert shown(ready(bases["llama"], [row]).data) == [expected]


def test_every_form_of_a_chat_file_gives_the_same_rows(bases, tmp_path):
    rows = [chat("a", "b"), chat("c c", "a")]
    lines = written(tmp_path / "plain.jsonl", rows).read_text()
    (tmp_path / "windows.jsonl").write_bytes(
        f"# made by hand\n{lines}\n".replace("\n", "\r\n").encode("utf-16")
    )
    (tmp_path / "packed.jsonl.gz").write_bytes(gzip.compress(lines.encode()))
    (tmp_path / "array.json").write_text(json.dumps(rows, indent=1))
    pyarrow.parquet.write_table(pa.Table.from_pylist(rows), tmp_path / "table.parquet")
    expected = shown(ready(bases["llama"], rows).data)
    for file in tmp_path.iterdir():
        assert shown(ready(bases["llama"], file).data) == expected, file.name
    frame = pandas.DataFrame([rows[0] | {"tools": np.array([{"name": "a"}, {"name": "b"}])}, rows[1]])
    assert shown(ready(bases["llama"], frame).data) == expected
    assert shown(ready(bases["llama"], f"{tmp_path}/*.jsonl").data) == 2 * expected


def test_plain_text_and_token_files_are_packed(bases, tmp_path):
    (tmp_path / "book.txt").write_text("a b\nc a\n" * 300)
    rows = ready(bases["llama"], tmp_path / "book.txt", max_length=7).data
    assert " ".join(shown(rows)) == "A B C A " * 300 + "<END>" and len(rows) == 172
    documents = [{"text": "a b", "url": "x"}, {"text": "c", "url": "y"}]
    assert shown(ready(bases["llama"], documents, max_length=3).data) == ["A B <END>", "C <END>"]
    np.array([5, 6, 7, 5, 6], np.uint16).tofile(tmp_path / "tokens.bin")
    assert shown(ready(bases["llama"], tmp_path / "tokens.bin", max_length=2).data) == ["A B", "C A"]


def test_what_is_cut_is_counted_and_a_lost_answer_is_named(bases, tmp_path):
    file = written(tmp_path / "chats.jsonl", [chat("a", "b"), chat("a", "b b b b"), chat("a a a a", "b")])
    found = ready(bases["llama"], file, max_length=6)
    assert (
        len(found.data) == 2 and "1 training rows are longer than 6 tokens, and lose 3" in found.warnings[0]
    )
    assert "line 3 has no answer within the first 6 tokens" in found.warnings[1]
    with pytest.raises(dist_strme.InputError, match=r"line 1 has no answer .* Raise max_length"):
        ready(bases["llama"], file, max_length=3)


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ({"messages": "hello"}, "must be a list of messages"),
        ({"messages": [{"content": "a"}]}, "message 1 of 'messages' has no role"),
        ({"messages": [{"role": "user", "content": None}]}, "has no text"),
        (chat("a"), "no message of the role 'assistant'"),
        (chat("a", "\ud800"), "not valid Unicode"),
        ({"text": "a"}, "must be a list of messages"),
    ],
)
def test_a_malformed_conversation_is_named_by_its_line(bases, tmp_path, row, cause):
    file = written(tmp_path / "chats.jsonl", [chat("a", "b"), row])
    with pytest.raises(dist_strme.InputError, match=f"line 2: .*{cause}"):
        dist_strme.fit(bases["llama"], file, out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_a_model_that_does_not_suit_the_data_says_why(bases, with_template, tmp_path):
    np.save(tmp_path / "tokens.npy", np.full((4, 4), 99))
    for model, data, settings, cause in [
        (with_template(None), [chat("a", "b")], {}, "has no chat template"),
        (bases["bert"], ["a b"], {}, "is an encoder"),
        (bases["t5"], [chat("a", "b")], {}, "needs 'prompt' and 'completion'"),
        (bases["llama"], ["a b"], {"max_length": 33}, "at most 32 tokens"),
        (bases["llama"], tmp_path / "tokens.npy", {}, "the token 99"),
        (bases["llama"], tmp_path / "tokens.npy", {"max_length": 3}, "have 4 tokens"),
        (bases["llama"], [{"question": "a b b", "answer": str(i)} for i in range(9)], {}, "holds no classes"),
        (f"hf:{tmp_path}/nothing", ["a"], {}, "does not exist"),
        ("mlp", "digits", {"lora": 4}, "lora is for hf: models"),
    ]:
        with pytest.raises(dist_strme.InputError, match=cause):
            dist_strme.fit(model, data, **settings)


def test_a_models_own_code_is_never_run(bases, tmp_path):
    folder = shutil.copytree(bases["llama"][3:], tmp_path / "base")
    (folder / "own.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    (folder / "config.json").write_text(
        json.dumps({"model_type": "own", "auto_map": {"AutoConfig": "own.Own"}})
    )
    with pytest.raises(dist_strme.InputError, match="needs code of its own"):
        dist_strme.fit(f"hf:{folder}", ["a b"])
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("column", ["completion_mask", "assistant_masks"])
@pytest.mark.parametrize("as_rows", [False, True])
def test_a_module_of_ones_own_learns_only_its_answers(bases, column, as_rows):
    model = ready(bases["llama"], ["a b"]).model.module
    tokens, mask = torch.randint(len(WORDS), (8, 6)), (torch.rand(8, 6) < 0.5).long()
    expected = model(input_ids=tokens, labels=tokens.masked_fill(mask == 0, -100)).loss.item()
    rows = [{"input_ids": x.tolist(), column: m.tolist()} for x, m in zip(tokens, mask, strict=True)]
    result = dist_strme.fit(model, rows if as_rows else {"input_ids": tokens, column: mask}, max_iterations=1)
    assert result.history[0].loss == pytest.approx(expected, abs=1e-5)
