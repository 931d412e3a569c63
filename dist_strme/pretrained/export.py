"""Writes a trained model as a folder that needs nothing of this package."""

import copy
import json
import os
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import torch
from torch import nn

from dist_strme.data import Encoding
from dist_strme.errors import InputError, RunError
from dist_strme.frameworks import hugging_face_model, is_from
from dist_strme.networks.forward import modes_kept
from dist_strme.pretrained.hub import Base, required
from dist_strme.pretrained.preparation import ImageClassifier
from dist_strme.sharded import sharded_layers


def export(
    model: nn.Module, base: Base | None, encoding: Encoding, out: Any, merge: bool, example: Any
) -> None:
    if sharded_layers(model):
        raise InputError(
            "The model is sharded. Export its run folder in one process: dist-strme export RUN OUT."
        )
    inner = model.model if isinstance(model, ImageClassifier) else getattr(model, "_orig_mod", model)
    if merge and not is_from(inner, "peft", "PeftModel"):
        raise InputError("merge folds an adapter into its base, and this model has no adapter.")
    with _staged(out) as folder:
        if hugging_face_model(inner) is None:
            _program(inner, encoding, folder, example)
        else:
            _for_transformers(inner, base, encoding, folder, merge)


def _for_transformers(model: Any, base: Base | None, encoding: Encoding, folder: Path, merge: bool) -> None:
    model = _merged(model) if merge else model
    model.save_pretrained(folder)
    config = copy.deepcopy(model.config)
    if base is not None and encoding.classes is not None:
        config.id2label = dict(enumerate(map(str, encoding.classes)))
        config.label2id = {label: at for at, label in config.id2label.items()}
        # Beside an adapter, a config.json would make transformers look for a whole model.
        config.to_json_file(
            folder / ("config.json" if (folder / "config.json").exists() else "base_config.json")
        )
    if base is not None:
        (base.processor if base.sees_images else base.tokenizer).save_pretrained(folder)
    elif config.name_or_path:
        with suppress(OSError, ValueError):
            auto = required("transformers", "huggingface").AutoTokenizer
            tokenizer = auto.from_pretrained(
                config.name_or_path, local_files_only=True, trust_remote_code=False
            )
            if len(tokenizer) > len(tokenizer.all_special_ids):
                tokenizer.save_pretrained(folder)


def _merged(model: Any) -> Any:
    """A copy with the adapter folded in.

    The nearest bfloat16 to a weight plus a small change is that weight, so plain rounding would undo a short
    fine-tune. Rounding up or down at random, in proportion to the distance, keeps the change on average.
    """
    from peft.tuners.lora import LoraLayer

    model, random = copy.deepcopy(model), torch.Generator().manual_seed(0)
    for layer in model.modules():
        weight = getattr(layer.get_base_layer(), "weight", None) if isinstance(layer, LoraLayer) else None
        if weight is not None and weight.dtype == torch.bfloat16 and not layer.merged:
            weight.data = weight.data.float()
            layer.merge()
            # A bfloat16 is the upper half of a float32.
            lower = torch.randint(1 << 16, weight.shape, generator=random, dtype=torch.int32)
            bits = (weight.data.view(torch.int32) + lower.to(weight.device)) & -(1 << 16)
            weight.data = bits.view(torch.float32).bfloat16()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*[aA]lready.* merged")
        return model.merge_and_unload()


def _program(model: nn.Module, encoding: Encoding, folder: Path, example: Any) -> None:
    """It takes any number of rows. ``encoding.json`` says how a table's cells become its inputs."""
    if example is None and not encoding.input_shape:
        raise InputError("The shape of this model's inputs is not known. Pass example=a_batch to export.")
    like = next(model.parameters())
    example = like.new_zeros(2, *encoding.input_shape) if example is None else example
    inputs = example if isinstance(example, tuple) else (example,)
    with modes_kept(model):
        try:
            rows = [{0: torch.export.Dim.DYNAMIC}] * len(inputs)
            program = torch.export.export(model.eval(), inputs, dynamic_shapes=rows)
        except Exception as error:
            raise InputError(
                f"torch.export cannot trace the model: {str(error).strip().splitlines()[0]} If its inputs "
                "are not floating-point numbers, pass example=a_batch of at least two rows to export."
            ) from error
    torch.export.save(program, folder / "model.pt2")
    (folder / "encoding.json").write_text(json.dumps(encoding.to_json(), indent=1))


@contextmanager
def _staged(out: Any) -> Iterator[Path]:
    """The folder appears whole or not at all."""
    if "://" in os.fspath(out):
        raise InputError("export writes a local folder. Copy that to the store afterwards.")
    final = Path(out).resolve()
    if final.exists() and (not final.is_dir() or any(final.iterdir())):
        raise InputError(f"{out} exists and would be overwritten. Choose another folder.")
    scratch = None
    try:
        final.parent.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(prefix=f".{final.name}.", dir=final.parent))
        (folder := scratch / "folder").mkdir()
        yield folder
        # safetensors makes its files private, whatever the umask. A server may run as another user.
        for file in folder.rglob("*.safetensors"):
            file.chmod(folder.stat().st_mode & 0o666)
        folder.replace(final)
    except OSError as error:
        raise RunError(f"Cannot write {out}: {error.strerror or error}.") from error
    finally:
        if scratch is not None:
            shutil.rmtree(scratch, ignore_errors=True)
