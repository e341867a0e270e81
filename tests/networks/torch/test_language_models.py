"""Tiny Hugging Face models, built from their configurations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from analog_gsa.data.examples import Examples

torch = pytest.importorskip("torch")
transformers = pytest.importorskip("transformers")

SIZES = {"vocab_size": 11, "hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2}
COMMON = SIZES | {"initializer_range": 0.3, "bos_token_id": 1, "eos_token_id": 2}


def bert():
    config = transformers.BertConfig(intermediate_size=12, output_hidden_states=True, **COMMON)
    return transformers.BertForSequenceClassification(config)


def gpt2():
    return transformers.GPT2LMHeadModel(transformers.GPT2Config(**COMMON))


def llama():
    config = transformers.LlamaConfig(intermediate_size=12, num_key_value_heads=1, **COMMON)
    return transformers.LlamaForCausalLM(config)


@pytest.fixture
def tokens(rng):
    mask = (np.arange(5) < np.array([5, 3, 4, 5, 2])[:, None]).astype(np.int64)
    return Examples(rng.integers(11, size=(5, 5)), None, (mask,), ("input_ids", "attention_mask"))


def logits_of(model, tokens):
    given = dict(zip(tokens.names, map(torch.tensor, tokens.inputs), strict=True))
    return model.eval()(**given).logits.detach()


@pytest.mark.parametrize(
    "build, layers, shapes",
    [
        (bert, 8, {"logits": (2,), "hidden_states.0": (5, 8), "hidden_states.1": (5, 8)}),
        (gpt2, 5, {"logits": (5, 11)}),
        (llama, 8, {"logits": (5, 11)}),
    ],
)
def test_a_language_model_gives_named_outputs_and_signals(case, tokens, build, layers, shapes):
    made = case(build(), tokens)
    assert len(made.names) == layers
    (outputs,) = made.network.outputs(made.weights[None], tokens)
    assert outputs.shapes == shapes
    assert_allclose(outputs["logits"], logits_of(made.model, tokens), atol=1e-5)
    made.check_signals()
    made.check_offsets()


@pytest.mark.crosssim
def test_gpt2_runs_on_crosssim_and_its_decoder_keeps_its_number(case, tokens):
    from simulator import CrossSimParameters
    from simulator.algorithms.dnn.torch import from_torch

    made = case(gpt2(), tokens)
    assert made.names[:2] == ["lm_head", "transformer.h.0.attn.c_attn"]
    forward = made.network.converted(lambda _, bare: from_torch(bare, CrossSimParameters()).eval())
    assert_allclose(forward(tokens)["logits"], logits_of(made.model, tokens), atol=1e-5)
    assert case(made.model, tokens, digital=["transformer"]).names == ["lm_head"]
