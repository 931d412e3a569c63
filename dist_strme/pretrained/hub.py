"""Loads a model of transformers from the Hub or a folder, and gives it an adapter. No remote code is run."""

import importlib
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import torch

from dist_strme.data.seeding import generators_restored
from dist_strme.errors import InputError
from dist_strme.settings import Settings

PREFIX = "hf:"
_USUAL_LENGTH = 1024
# The class that loads each head, and peft's name for it.
_HEADS = {
    "causal": ("AutoModelForCausalLM", "CAUSAL_LM"),
    "sequence-to-sequence": ("AutoModelForSeq2SeqLM", "SEQ_2_SEQ_LM"),
    "text classifier": ("AutoModelForSequenceClassification", "SEQ_CLS"),
    "image classifier": ("AutoModelForImageClassification", None),
}


def required(package: str, extra: str) -> Any:
    try:
        return importlib.import_module(package)
    except ImportError as error:
        raise InputError(f'This needs {package}. Run pip install "dist-strme[{extra}]".') from error


class Base:
    """The model that a run starts from.

    Attributes:
        name: On the Hub, or the absolute path of a folder.
    """

    def __init__(self, name: str) -> None:
        name = os.path.expanduser(name.removeprefix(PREFIX))
        if not os.path.isdir(name) and (os.path.isabs(name) or name.startswith(".") or not name):
            raise InputError(f"The model's folder {name!r} does not exist.")
        self.name = os.path.abspath(name) if os.path.isdir(name) else name
        self.config = self._load("AutoConfig")

    @cached_property
    def tokenizer(self) -> Any:
        tokenizer = self._load("AutoTokenizer")
        # Without the files, transformers makes one that knows only its special tokens.
        if len(tokenizer) <= len(tokenizer.all_special_ids):
            raise InputError(f"The model {self.name} has no tokenizer. Save one in its folder.")
        if tokenizer.pad_token is None:
            tokenizer.pad_token = tokenizer.eos_token or tokenizer.unk_token
        return tokenizer

    @cached_property
    def processor(self) -> Any:
        return self._load("AutoImageProcessor")

    @property
    def sees_images(self) -> bool:
        return (
            type(self.config)
            in required("transformers", "huggingface").MODEL_FOR_IMAGE_CLASSIFICATION_MAPPING
        )

    @property
    def language_head(self) -> str | None:
        """None for an encoder such as BERT, which writes no text."""
        transformers, kind = required("transformers", "huggingface"), type(self.config)
        if getattr(self.config, "is_encoder_decoder", False):
            return "sequence-to-sequence"
        encoder = kind in transformers.MODEL_FOR_MASKED_LM_MAPPING and not getattr(
            self.config, "is_decoder", 0
        )
        return "causal" if kind in transformers.MODEL_FOR_CAUSAL_LM_MAPPING and not encoder else None

    def max_length(self, asked: int | None) -> int:
        most = getattr(self.config.get_text_config(), "max_position_embeddings", None)
        if asked is not None and asked > (most or asked):
            raise InputError(f"max_length is {asked}, but {self.name} takes at most {most} tokens.")
        return asked or min(most or _USUAL_LENGTH, self.tokenizer.model_max_length, _USUAL_LENGTH)

    def model(self, head: str, settings: Settings, classes: list[Any] | None, as_stored: bool = False) -> Any:
        """It is the same on every rank. It is in float32, unless it is under an adapter or ``as_stored``."""
        config, (kind, task) = type(self.config).from_dict(self.config.to_dict()), _HEADS[head]
        if classes is not None:
            config.id2label = dict(enumerate(map(str, classes)))
            config.label2id = {label: at for at, label in config.id2label.items()}
            config.problem_type = "single_label_classification"
        if head == "text classifier":
            config.pad_token_id = self.tokenizer.pad_token_id
        dtype = "auto" if settings.lora or as_stored else torch.float32
        with generators_restored():
            torch.default_generator.manual_seed(settings.seed)
            if settings.pretrained is False:
                with self._explained():
                    auto = getattr(required("transformers", "huggingface"), kind)
                    model = auto.from_config(config, dtype=torch.float32, trust_remote_code=False)
            else:
                resized = {"ignore_mismatched_sizes": classes is not None}
                model = self._load(kind, config=config, dtype=dtype, **resized)
            return (model if settings.lora is None else _adapted(model, settings.lora, task)).train()

    def _load(self, kind: str, **options: Any) -> Any:
        auto = getattr(required("transformers", "huggingface"), kind)
        with self._explained():
            return auto.from_pretrained(self.name, trust_remote_code=False, **options)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (OSError, ValueError, ImportError, RuntimeError) as error:
            raise InputError(f"Cannot load the model {self.name}: {_cause(error)}") from None


def _cause(error: BaseException) -> str:
    kinds, link = set(), error
    while link is not None:
        kinds.add(type(link).__name__)
        link = link.__cause__ or link.__context__  # type: ignore[assignment]
    if "GatedRepoError" in kinds:
        return "it is gated. Accept its terms on the Hub, and log in with hf auth login."
    if "RepositoryNotFoundError" in kinds:
        return "the Hub has no such model, or it is private. Check its name, or log in with hf auth login."
    if kinds & {"LocalEntryNotFoundError", "OfflineModeIsEnabled", "ConnectError"}:
        return (
            "the Hub cannot be reached, and the model is not in its cache. Download it, and name its folder."
        )
    if "trust_remote_code" in str(error):
        return "it needs code of its own, which is never run here. Load it yourself, and pass it to fit."
    return str(error).strip().partition("\n")[0]


def _adapted(model: Any, rank: int, task: str | None) -> Any:
    peft = required("peft", "peft")
    heads = ["classifier"] if task is None else None
    config = peft.LoraConfig(
        task_type=task, r=rank, lora_alpha=2 * rank, target_modules="all-linear", modules_to_save=heads
    )
    with warnings.catch_warnings():
        # peft sets this for GPT-2's transposed layers by itself.
        warnings.filterwarnings("ignore", "fan_in_fan_out")
        return peft.get_peft_model(model, config)
