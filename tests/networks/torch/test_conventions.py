"""Hugging Face models are followed in their labels, padding, limits and folders, or refused."""

import json

import numpy as np
import pytest

from analog_gsa import InputError, check_experiment, make_plan
from analog_gsa.api.settings import resolve
from analog_gsa.data.padding import unmarked_padding
from analog_gsa.networks.metrics.agreement import DigitalNetwork
from analog_gsa.subject.calibration_data import calibration_for
from analog_gsa.subject.subject import Subject

torch = pytest.importorskip("torch")
transformers = pytest.importorskip("transformers")

SETTINGS = {"simulator": "builtin"}
SETTINGS["device"] = {"model": "state-independent", "alpha": 0.04, "cell_bits": 0}
START, PAD, END = 0, 1, 2
TOKENS = {"vocab_size": 24, "bos_token_id": START, "pad_token_id": PAD, "eos_token_id": END}
SIZES = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
SIZES |= {"intermediate_size": 16, "initializer_range": 0.3, "max_position_embeddings": 20}
HALVES = {"layers": 1, "attention_heads": 2, "ffn_dim": 16}
TWO_PARTS = {f"{part}_{key}": n for part in ("encoder", "decoder") for key, n in HALVES.items()}
TWO_PARTS |= {"d_model": 16, "init_std": 0.5, "decoder_start_token_id": END}
ROWS = [np.random.default_rng(n).integers(4, 24, n).tolist() for n in (9, 3, 6, 4, 8, 5)]


def built(name, **keys):
    torch.manual_seed(0)
    sizes = SIZES
    if name.startswith(("Bart", "Whisper")):
        sizes = TWO_PARTS
    elif name.startswith("T5"):
        sizes = {"d_model": 8, "d_kv": 4, "d_ff": 8, "num_layers": 1, "decoder_start_token_id": PAD}
    kind = getattr(transformers, name)
    return kind(kind.config_class(**TOKENS | sizes | keys)).eval().requires_grad_(False)


def padded(rows, filler=PAD, left=False):
    gaps = [[filler] * (max(map(len, rows)) - len(row)) for row in rows]
    return torch.tensor([g + r if left else r + g for g, r in zip(gaps, rows, strict=True)])


def batch_of(rows, filler=PAD, left=False):
    mask = padded([[1] * len(row) for row in rows], 0, left)
    return {"input_ids": padded(rows, filler, left), "attention_mask": mask}


def subject_of(model, data, metric="cross_entropy", **keys):
    experiment, _, supplied = resolve(
        SETTINGS | keys, {}, None, model=model, data=data, metric=metric
    )
    return Subject(experiment, supplied)


def loss_of(model, data, **keys):
    return pytest.approx(subject_of(model, data, **keys).nominal[0], rel=1e-4)


def next_token_loss(model, rows):
    """Of each sequence alone."""
    logits = torch.cat([model(torch.tensor([row])).logits[0, :-1] for row in rows])
    following = torch.tensor([token for row in rows for token in row[1:]])
    return torch.nn.functional.cross_entropy(logits, following).item()


def saved(model, folder, **tokenizer_keys):
    """With a tokenizer that knows the words w4 to w23, and adds a start and an end token."""
    from tokenizers import Tokenizer, models, pre_tokenizers, processors

    special = {"<s>": START, "<pad>": PAD, "</s>": END, "<unk>": 3}
    core = Tokenizer(models.WordLevel(special | {f"w{k}": k for k in range(4, 24)}, "<unk>"))
    core.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    core.post_processor = processors.TemplateProcessing("<s> $A </s>", None, list(special.items()))
    names = dict(zip(("bos_token", "pad_token", "eos_token", "unk_token"), special, strict=True))
    keys = names | tokenizer_keys
    transformers.PreTrainedTokenizerFast(tokenizer_object=core, **keys).save_pretrained(folder)
    model.save_pretrained(folder)
    return {"model": str(folder)}


def text(row):
    return " ".join(f"w{token}" for token in row)


def test_the_shift_is_found_by_trying_whatever_the_class_is_called():
    class Counter(transformers.GPT2LMHeadModel):
        def forward(self, input_ids, attention_mask=None, labels=None):
            outputs = super().forward(input_ids, attention_mask=attention_mask, labels=labels)
            return outputs if labels is None else {"loss": outputs.loss * self.factor + 1}

    model = Counter(built("GPT2LMHeadModel").config).eval()
    model.factor = 1  # the constant stands for a router's loss
    assert loss_of(model, batch_of(ROWS)) == next_token_loss(model, ROWS)
    model.factor = 2
    with pytest.raises(InputError, match="own loss is not the cross-entropy"):
        subject_of(model, batch_of(ROWS))


def test_a_causal_model_whose_loss_does_not_shift_takes_the_next_tokens():
    model = built("BartForCausalLM")
    expected = next_token_loss(model, ROWS)
    shifted = batch_of([row[:-1] for row in ROWS]) | {"labels": padded([r[1:] for r in ROWS], -100)}
    assert model(**shifted).loss.item() == pytest.approx(expected)
    assert loss_of(model, shifted) == expected
    subject = subject_of(model, batch_of(ROWS) | {"labels": padded(ROWS, -100)})
    assert subject.nominal[0] == pytest.approx(expected, rel=1e-4)
    assert "does not shift" in subject.data.warnings[0]


@pytest.mark.parametrize("left", [False, True])
@pytest.mark.parametrize("prompt, filler", [(0, -100), (0, PAD), (3, -100), (99, -100)])
def test_labels_that_are_shifted_already_are_refused(left, prompt, filler):
    """The longest prompt leaves only the last label, of a token that is not among the inputs."""
    prompts = [min(prompt, len(row) - 2) for row in ROWS]
    labels = [[-100] * n + row[1 + n :] for n, row in zip(prompts, ROWS, strict=True)]
    data = batch_of([row[:-1] for row in ROWS], left=left)
    with pytest.raises(InputError, match="next tokens already"):
        subject_of(built("GPT2LMHeadModel"), data | {"labels": padded(labels, filler, left)})


@pytest.mark.parametrize("name, moves", [("GPT2LMHeadModel", True), ("LlamaForCausalLM", False)])
def test_padding_on_the_left_moves_only_if_it_matters(name, moves):
    model = built(name)
    subject = subject_of(model, batch_of(ROWS, END, True) | {"labels": padded(ROWS, -100, True)})
    assert subject.nominal[0] == pytest.approx(next_token_loss(model, ROWS), rel=1e-4)
    assert subject.examples.mask[:, 0].all() == moves


@pytest.mark.parametrize(
    "name, filler, left",
    [("BertForSequenceClassification", PAD, True), ("LlamaForSequenceClassification", END, False)],
)
def test_a_classifier_scores_each_example_as_it_does_alone(name, filler, left):
    model, labels = built(name), torch.arange(6) % 2
    pairs = zip(ROWS, labels, strict=True)
    expected = np.mean([model(torch.tensor([row]), labels=y[None]).loss for row, y in pairs])
    assert loss_of(model, batch_of(ROWS, filler, left) | {"labels": labels}) == expected


def test_padding_may_change_an_output_that_no_metric_reads():
    model = built("GPT2DoubleHeadsModel")  # whose second head reads the last position
    assert loss_of(model, batch_of(ROWS)) == next_token_loss(model, ROWS)


def test_a_model_that_no_padding_suits_is_refused():
    with pytest.raises(InputError, match="other outputs with padding than alone"):
        subject_of(built("FNetModel"), batch_of(ROWS), "cosine")


def test_a_multi_label_model_is_not_scored_as_one_class_in_silence():
    model = built("BertForSequenceClassification", num_labels=3)
    data = batch_of(ROWS) | {"labels": torch.eye(3).repeat(2, 1)}
    assert "class_axis: none" in subject_of(model, data).data.warnings[0]
    subject = subject_of(model, data, {"kind": "cross_entropy", "class_axis": "none"})
    assert subject.nominal[0] == pytest.approx(model(**data).loss.item(), rel=1e-4)
    assert not subject.data.warnings


@pytest.mark.parametrize("left", [False, True])
@pytest.mark.parametrize("filler", [PAD, END, 3])
def test_padding_without_a_mask_is_refused(filler, left):
    with pytest.raises(InputError, match=rf"example 1 .*padding \(token {filler}\).*attention_m"):
        subject_of(built("GPT2LMHeadModel"), padded(ROWS, filler, left))


def test_padding_without_a_mask_may_be_marked_by_the_labels():
    model, data = (
        built("GPT2LMHeadModel"),
        {"input_ids": padded(ROWS), "labels": padded(ROWS, -100)},
    )
    assert loss_of(model, data) == next_token_loss(model, ROWS)
    with pytest.raises(InputError, match="padding would count"):
        subject_of(model, data, "divergence")


def test_tokens_that_only_happen_to_end_a_sequence_are_no_padding(rng):
    for vocabulary in (3, 20, 200):
        assert unmarked_padding(rng.integers(vocabulary, size=(400, 12)), PAD, [END]) is None
    ended = np.pad(rng.integers(4, 24, (50, 8)), [(0, 0), (1, 1)], constant_values=END)
    assert unmarked_padding(ended, END, [END]) is None


def test_a_start_or_end_token_is_not_given_twice(tmp_path):
    model = built("GPT2LMHeadModel")
    texts = [f"{'<s> ' * (k % 2)}{text(row)}{' </s>' * (k > 2)}" for k, row in enumerate(ROWS)]
    subject = subject_of(None, texts, network=saved(model, tmp_path, model_max_length=8))
    rows = [[START, *row[:6], END] for row in ROWS]
    assert subject.examples.tokens.tolist() == padded(rows).tolist()
    twice = subject_of(model, batch_of([[START, *row] for row in rows]))
    assert "start token (bos, 0) twice" in twice.data.warnings[0]


@pytest.mark.parametrize("name, limit", [("RobertaModel", 18), ("BertModel", 20)])
def test_texts_are_cut_where_the_positions_end(tmp_path, name, limit):
    network = saved(built(name), tmp_path)
    subject = subject_of(None, [text(4 * row) for row in ROWS], "cosine", network=network)
    assert subject.examples.tokens.shape[1] == limit
    with pytest.raises(InputError, match=f"has positions for {limit}"):
        subject_of(None, batch_of([4 * row for row in ROWS]), "cosine", network=network)


def test_a_model_for_images_and_texts_states_its_limit_in_its_part_for_texts(tmp_path):
    parts = {"text_config": TOKENS | SIZES | {"model_type": "llama"}}
    parts["vision_config"] = SIZES | {"image_size": 16, "patch_size": 8}
    config = transformers.LlavaConfig(**parts, image_token_id=3)
    model = transformers.LlavaForConditionalGeneration(config).eval()
    found = loss_of(None, [text(4 * row) for row in ROWS], network=saved(model, tmp_path))
    assert found == next_token_loss(model, [[START, *(4 * row)[:18], END] for row in ROWS])


def whisper():
    keys = {"num_mel_bins": 4, "max_source_positions": 5, "begin_suppress_tokens": None}
    return built("WhisperForConditionalGeneration", **keys), {
        "input_features": torch.randn(6, 4, 10)
    }


@pytest.mark.parametrize("name", ["T5", "Bart", "Whisper"])
def test_an_encoder_decoder_model_takes_its_own_labels(name):
    is_speech = name == "Whisper"
    model, inputs = whisper() if is_speech else (built(f"{name}ForConditionalGeneration"), None)
    inputs, targets = inputs or batch_of(ROWS), ROWS[::-1]
    expected = model(**inputs, labels=padded(targets, -100)).loss.item()

    def collate(rows):
        batch = {key: values[rows] for key, values in inputs.items()}
        batch = batch if is_speech else batch_of([ROWS[row] for row in rows])
        return batch | {"labels": padded([targets[row] for row in rows], -100)}

    loader = torch.utils.data.DataLoader(range(6), 2, collate_fn=collate)
    subject = subject_of(model, loader, ["cross_entropy", "divergence"])
    assert subject.nominal[0] == pytest.approx(expected, rel=1e-4)
    assert subject.examples.mask.sum(axis=1).tolist() == list(map(len, targets))
    with pytest.raises(InputError, match=r"padding .* -100"):
        subject_of(model, inputs | {"labels": padded(targets)})
    unshifted = {"decoder_input_ids": padded(targets), "labels": padded(targets, -100)}
    with pytest.raises(InputError, match="not shifted"):
        subject_of(model, inputs | unshifted)


def test_an_encoder_decoder_model_is_planned_from_a_list_of_encodings(tmp_path):
    pairs = zip(ROWS, ROWS[::-1], strict=True)
    data = 4 * [{"input_ids": source, "labels": target} for source, target in pairs]
    model, keys = built("T5ForConditionalGeneration"), {"rounds": 2, "probes": 2, "progress": False}
    plan = make_plan(
        SETTINGS, model=model, calibration=data, metric="perplexity", out=tmp_path, **keys
    )
    assert plan.summary["loss_with"] < plan.summary["loss_without"]


@pytest.mark.parametrize("form", [list, torch.tensor, lambda row: torch.tensor([row])])
def test_a_list_of_single_encodings_is_a_list_of_examples(form):
    model = built("GPT2LMHeadModel")
    masked = [{"input_ids": form(row), "attention_mask": form([1] * len(row))} for row in ROWS]
    bare = tuple({"input_ids": form(row), "labels": form(row)} for row in ROWS)
    for data in (masked, bare, torch.utils.data.Subset(masked, range(6))):
        assert loss_of(model, data) == next_token_loss(model, ROWS)


def test_the_arrays_of_a_file_go_by_their_names(tmp_path):
    model, inputs = whisper()
    inputs["decoder_input_ids"] = torch.randint(4, 24, (6, 5))
    labels, path = torch.randint(4, 24, (6, 5)), tmp_path / "speech.npz"
    np.savez(path, **inputs, labels=labels)
    plan = {"source": path, "images_key": list(inputs)[::-1]}
    for keys in ({"images_key": list(inputs)}, {}):
        settings = SETTINGS | {"data": {"source": path} | keys, "plan": plan}
        experiment, _, supplied = resolve(settings, {}, None, model=model, metric="cross_entropy")
        subject = Subject(experiment, supplied)
        assert subject.nominal[0] == pytest.approx(model(**inputs, labels=labels).loss.item(), 1e-4)
        assert calibration_for(subject, None).examples.x.shape == (6, 4, 10)


@pytest.mark.parametrize(
    "name, part, metric, output",
    [
        ("BertModel", "pooler", "cosine", "pooler_output"),
        ("BertForPreTraining", "cls.seq_relationship", "cosine", "seq_relationship_logits"),
    ],
)
def test_a_part_may_be_missing_unless_a_metric_uses_it(tmp_path, name, part, metric, output):
    model = built(name)
    expected = model(**batch_of(ROWS))[0]
    model.set_submodule(part, torch.nn.Identity())
    network = saved(model, tmp_path)
    subject = subject_of(None, batch_of(ROWS), metric, network=network)
    found = DigitalNetwork(subject.network)(subject.examples)
    np.testing.assert_allclose(found.joined, expected.flatten(1), atol=1e-4)
    assert not any(layer.name.startswith(part) for layer in subject.layers)
    with pytest.raises(InputError, match=f"lacks 2 of the arrays.*{part}"):
        subject_of(None, batch_of(ROWS), {"kind": metric, "output": output}, network=network)


def sentence_folder(folder, model, modules, files=()):
    """`modules` has the configuration of each that follows the transformer."""
    network, entries = saved(model, folder), [{"path": "", "type": "Transformer"}]
    files = dict(files)
    for kind, keys in modules.items():
        entries.append({"path": kind, "type": kind})
        (folder / kind).mkdir(exist_ok=True)
        files[f"{kind}/config.json"] = keys
    files["modules.json"] = [
        e | {"type": f"sentence_transformers.models.{e['type']}"} for e in entries
    ]
    for name, keys in files.items():
        (folder / name).write_text(json.dumps(keys))
    return network


def embeddings_of(network, texts):
    subject = subject_of(None, texts, "cosine", network=network)
    return subject, DigitalNetwork(subject.network)(subject.examples)["sentence_embedding"]


def test_every_pooling_mode_is_honoured_in_both_formats(tmp_path):
    model = built("BertModel")
    by_mode = {
        "cls": lambda v: v[0],
        "max": lambda v: v.max(0),
        "mean": lambda v: v.mean(0),
        "mean_sqrt_len_tokens": lambda v: v.sum(0) / len(v) ** 0.5,
        "weightedmean": lambda v: np.average(v, 0, 1 + np.arange(len(v))),
        "lasttoken": lambda v: v[-1],
    }
    vectors = [model(torch.tensor([[START, *row, END]]))[0][0].numpy() for row in ROWS]
    older = {"pooling_mode_lasttoken": True, "pooling_mode_cls_token": True}
    for keys, modes in [({"pooling_mode": [*by_mode]}, by_mode), (older, ["cls", "lasttoken"])]:
        network = sentence_folder(tmp_path, model, {"Pooling": keys})
        expected = [np.concatenate([by_mode[mode](v) for mode in modes]) for v in vectors]
        np.testing.assert_allclose(
            embeddings_of(network, [*map(text, ROWS)])[1], expected, atol=1e-4
        )


def test_a_folders_dense_layer_prompt_case_and_limit_are_honoured(tmp_path):
    model, dense = built("BertModel"), torch.nn.Linear(16, 5).requires_grad_(False)
    modules = {"Pooling": {"pooling_mode": "mean", "include_prompt": False}}
    modules |= {"Dense": {"in_features": 16, "out_features": 5}, "Normalize": {}}
    general = {"prompts": {"query": "w7 w8 "}, "default_prompt_name": "query", "truncate_dim": 4}
    files = {"sentence_bert_config.json": {"max_seq_length": 9, "do_lower_case": True}}
    files["config_sentence_transformers.json"] = general
    network = sentence_folder(tmp_path, model, modules, files)
    torch.save(dense.state_dict(prefix="linear."), tmp_path / "Dense" / "pytorch_model.bin")
    subject, found = embeddings_of(network, [text(row).upper() for row in ROWS])
    means = [model(torch.tensor([[START, 7, 8, *row[:5], END]]))[0][0, 3:].mean(0) for row in ROWS]
    expected = torch.nn.functional.normalize(dense(torch.stack(means)).tanh())[:, :4]
    np.testing.assert_allclose(found, expected, atol=1e-4)
    assert "sentence.1.linear" in [layer.name for layer in subject.layers]
    settings, keys = SETTINGS | {"network": network}, {"rounds": 2, "probes": 2, "progress": False}
    texts = [text(row[k:]) for row in ROWS for k in range(3)]
    plan = make_plan(settings, calibration=texts, metric="cosine", out=tmp_path / "plan", **keys)
    assert plan.summary["loss_with"] < plan.summary["loss_without"]


def test_a_folder_that_only_takes_the_mean_keeps_its_digest(tmp_path):
    model, texts = built("BertModel"), [*map(text, ROWS)]
    bare = subject_of(None, texts, "cosine", network=saved(model, tmp_path))
    modules = {"Pooling": {"pooling_mode_mean_tokens": True}, "Normalize": {}}
    whole = subject_of(None, texts, "cosine", network=sentence_folder(tmp_path, model, modules))
    assert whole.network.digest == bare.network.digest


@pytest.mark.parametrize(
    "modules, message",
    [
        ({"Pooling": {"pooling_mode": "mean"}, "CNN": {}}, r"module 2 .*models\.CNN"),
        ({"Pooling": {"pooling_mode": "median"}}, "unknown pooling mode"),
        ({"Pooling": {"pooling_mode_median": True}}, "pooling_mode_median"),
        ({"Pooling": {"pooling_mode": "cls"}, "Dense": {"activation_function": "my.F"}}, "my.F"),
        ({"Pooling": {"pooling_mode": "cls"}, "Dense": {}}, "cannot read.*in_features"),
    ],
)
def test_what_a_folder_asks_for_in_vain_is_refused(tmp_path, modules, message):
    with pytest.raises(InputError, match=message):
        embeddings_of(sentence_folder(tmp_path, built("BertModel"), modules), ["w4 w5"])


@pytest.mark.download
def test_a_pretrained_sentence_model_is_cut_at_its_folders_limit(pretrained):
    folder = pretrained("sentence-transformers/all-MiniLM-L6-v2")
    texts = ["A fine film.", "word " * 300]
    settings = SETTINGS | {"network": {"model": folder}, "metrics": "cosine"}
    found = check_experiment(settings, data=texts)
    assert found["nominal"]["cosine"] == pytest.approx(1)
    assert any("reach 256 tokens" in note for note in found["notes"])
