"""The language models that `benchmarks.speed.pretrained` measures, each with its tokens."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
import transformers

from analog_gsa.data.downloads import data_folder

Tokens = dict[str, np.ndarray]
"""A model's arguments by name, each (examples, positions)."""

_GPT2 = "openai-community/gpt2"
_WINDOW, _CALIBRATION_WINDOWS, _SCORED_WINDOWS = 256, 8, 6
_FITTED_PCM = {"model": "PCM", "scaling": "fitted", "row_scaling": True}
_LLAMA_3_2_1B = {
    "vocab_size": 128_256,
    "hidden_size": 2048,
    "intermediate_size": 8192,
    "num_hidden_layers": 16,
    "num_attention_heads": 32,
    "num_key_value_heads": 8,
    "max_position_embeddings": 131_072,
    "rms_norm_eps": 1e-5,
    "rope_theta": 500_000.0,
    "rope_scaling": {
        "rope_type": "llama3",
        "factor": 32.0,
        "low_freq_factor": 1.0,
        "high_freq_factor": 4.0,
        "original_max_position_embeddings": 8192,
    },
    "tie_word_embeddings": True,
    "bos_token_id": 128_000,
    "eos_token_id": 128_001,
}


@dataclass(frozen=True)
class LanguageModel:
    build: Callable[[], transformers.PreTrainedModel]
    tokens: Callable[[], tuple[Tokens, Tokens]]
    """Those to calibrate on, and those to score."""
    device: Mapping[str, object]
    metric: str = "perplexity"
    heads: tuple[str, ...] = ("lm_head",)
    steps: tuple[str, ...] = ("evaluate", "plan", "verify")

    def save(self, folder: Path) -> dict[str, object]:
        """Write the model and its tokens, and return the keys of an experiment on them."""
        for name, tokens in zip(("calibration", "scored"), self.tokens(), strict=True):
            np.savez(folder / f"{name}.npz", allow_pickle=False, **tokens)
        torch.manual_seed(0)
        self.build().save_pretrained(folder / "model")
        return {
            "name": "pretrained",
            "data": {"source": str(folder / "scored.npz")},
            "plan": {"source": str(folder / "calibration.npz")},
            "metrics": self.metric,
            "device": dict(self.device),
        }


def _wikitext(split: str, windows: int) -> Tokens:
    """The first windows of a split of WikiText-2, in GPT-2's tokens."""
    name, folder = f"text/wikitext2_{split}.txt", data_folder(None)
    if folder is None or not (folder / name).is_file():
        raise SystemExit(f"Set ANALOG_GSA_DATA to a folder that has WikiText-2 as {name}.")
    tokenizer = transformers.AutoTokenizer.from_pretrained(_GPT2)
    text = (folder / name).read_text(encoding="utf-8")
    tokens = tokenizer(text, truncation=True, max_length=windows * _WINDOW)["input_ids"]
    return {"input_ids": np.reshape(tokens, (windows, _WINDOW))}


def _random_windows(vocabulary: int, window: int) -> tuple[Tokens, Tokens]:
    rng = np.random.default_rng(0)
    return (
        {"input_ids": rng.integers(1, vocabulary, (_CALIBRATION_WINDOWS, window))},
        {"input_ids": rng.integers(1, vocabulary, (_SCORED_WINDOWS, window))},
    )


def _random_sentences(count: int) -> Tokens:
    """They have 10 to 40 tokens, and are padded on the right."""
    rng = np.random.default_rng(count)
    mask = np.arange(40) < rng.integers(10, 41, (count, 1))
    tokens = rng.integers(1, 30_000, mask.shape) * mask
    return {"input_ids": tokens, "attention_mask": mask.astype(int)}


def _minilm() -> transformers.PreTrainedModel:
    sizes = {"hidden_size": 384, "intermediate_size": 1536, "num_hidden_layers": 6}
    return transformers.BertModel(transformers.BertConfig.from_dict(sizes), add_pooling_layer=False)


def _llama(**sizes: int) -> transformers.PreTrainedModel:
    return transformers.LlamaForCausalLM(transformers.LlamaConfig.from_dict(_LLAMA_3_2_1B | sizes))


def _tiny_llama() -> transformers.PreTrainedModel:
    return _llama(
        vocab_size=100,
        hidden_size=32,
        intermediate_size=64,
        num_hidden_layers=1,
        num_attention_heads=4,
        num_key_value_heads=2,
        bos_token_id=0,
        eos_token_id=0,
    )


MODELS = {
    "gpt2": LanguageModel(
        lambda: transformers.AutoModelForCausalLM.from_pretrained(_GPT2),
        lambda: (_wikitext("valid", _CALIBRATION_WINDOWS), _wikitext("test", _SCORED_WINDOWS)),
        _FITTED_PCM,
    ),
    "llama": LanguageModel(
        _llama, lambda: _random_windows(128_000, _WINDOW), _FITTED_PCM, steps=("evaluate", "plan")
    ),
    "minilm": LanguageModel(
        _minilm,
        lambda: (_random_sentences(500), _random_sentences(16)),
        {"model": "state-independent", "alpha": 0.025, "scaling": "column"},
        metric="cosine",
        heads=(),
    ),
    "tiny": LanguageModel(_tiny_llama, lambda: _random_windows(100, 16), _FITTED_PCM),
}
