"""Hugging Face models as users have them, built from their configurations."""

import json
import pickle
import shutil
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import yaml
from numpy.testing import assert_allclose

from analog_gsa import InputError, check_experiment, load_run, make_plan, run_experiment
from analog_gsa._support import _threads
from analog_gsa.api.settings import resolve
from analog_gsa.networks.curvature.fisher import random_directions
from analog_gsa.networks.metrics.gradients import metric_gradients
from analog_gsa.study.study import Study
from analog_gsa.subject.subject import Subject

torch = pytest.importorskip("torch")
transformers = pytest.importorskip("transformers")

WORDS = ["[PAD]", "[UNK]", "[MASK]", *(f"w{k}" for k in range(3, 23))]
SIZES = {"vocab_size": len(WORDS), "hidden_size": 16, "num_hidden_layers": 1}
SIZES |= {"num_attention_heads": 2, "max_position_embeddings": 32, "initializer_range": 0.3}
SIZES |= {"bos_token_id": 1, "eos_token_id": 1}
DEVICE = {"model": "state-independent", "alpha": 0.04, "cell_bits": 0}
SETTINGS = {"simulator": "builtin", "device": DEVICE}


def built(name, **sizes):
    torch.manual_seed(0)
    kind = getattr(transformers, name)
    wider = {} if name.startswith("GPT2") else {"intermediate_size": 24}
    return kind(kind.config_class(**SIZES | wider | sizes)).eval()


def sentences(count, seed=0, longest=12):
    """Each word is followed by one of two others, so that the best perplexity is 2."""
    rng, texts = np.random.default_rng(seed), []
    for length in rng.integers(3, longest + 1, count):
        words = [rng.integers(20)]
        while len(words) < length:
            words.append((3 * words[-1] + rng.choice([1, 8])) % 20)
        texts.append(" ".join(WORDS[3 + word] for word in words))
    return texts


@pytest.fixture(scope="module")
def tokenizer():
    from tokenizers import Tokenizer, models, pre_tokenizers

    core = Tokenizer(models.WordLevel({word: k for k, word in enumerate(WORDS)}, "[UNK]"))
    core.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    special = {"pad_token": "[PAD]", "unk_token": "[UNK]", "mask_token": "[MASK]"}
    return transformers.PreTrainedTokenizerFast(tokenizer_object=core, **special)


@pytest.fixture(scope="module")
def encode(tokenizer):
    return lambda texts, **keys: tokenizer(texts, **{"padding": True} | keys, return_tensors="pt")


def own_labels(batch):
    return batch["input_ids"].masked_fill(batch["attention_mask"] == 0, -100)


def subject_of(model, data, metrics, **keys):
    experiment, _, supplied = resolve(
        SETTINGS | keys, {}, None, model=model, data=data, metric=metrics
    )
    return Subject(experiment, supplied)


def with_errors(subject, size=0.05):
    weights = subject.mapped_weights()
    return weights + np.random.default_rng(1).normal(0, size, len(weights)).astype("f4")


def holding(model, subject, weights):
    """A copy of `model` with other analog weights, which PyTorch alone runs."""
    other, start = pickle.loads(pickle.dumps(model)), 0
    for layer in subject.layers:
        (parameter,) = layer.parameters
        values = np.empty(parameter.size, np.float32)
        values[parameter.places()] = weights[start : start + parameter.size]
        changed = torch.nn.Parameter(torch.tensor(values).reshape(parameter.shape))
        other.get_submodule(layer.name).weight = changed  # which unties it from an embedding
        start += parameter.size
    return other


@pytest.mark.parametrize("name", ["GPT2LMHeadModel", "LlamaForCausalLM"])
def test_a_causal_model_is_scored_on_the_next_token(tokenizer, encode, name):
    model, texts = built(name), sentences(40)
    batch = encode(texts)
    with torch.no_grad():
        own = model(**batch, labels=own_labels(batch))
    right = (own.logits[:, :-1].argmax(2) == batch["input_ids"][:, 1:])[
        batch["attention_mask"][:, 1:] == 1
    ]
    expected = [own.loss.exp().item(), own.loss.item(), right.float().mean().item()]
    collator = transformers.DataCollatorForLanguageModeling(tokenizer, mlm=False)
    rows = [tokenizer(text) for text in texts]
    loader = torch.utils.data.DataLoader(rows, batch_size=7, collate_fn=collator)
    for data in (batch, loader, tokenizer(texts)):
        subject = subject_of(model, data, ["perplexity", "cross_entropy", "accuracy"])
        assert_allclose(subject.nominal, expected, rtol=1e-5)
    described = subject.describe()
    assert described.warnings == []
    assert any("embeddings" in note and "stay digital" in note for note in described.notes)


def test_plain_arrays_are_taken_for_tokens(encode, tmp_path):
    model, batch = built("GPT2LMHeadModel"), encode(sentences(10))
    first = {key: values[:, :3] for key, values in batch.items()}
    nominal = subject_of(model, first["input_ids"], "perplexity").nominal
    assert_allclose(nominal, perplexity_of(model, None, first).item(), rtol=1e-5)
    np.savez(tmp_path / "tokens.npz", **batch)
    data = {"source": tmp_path / "tokens.npz", "images_key": ["attention_mask", "input_ids"]}
    found = check_experiment(SETTINGS | {"data": data}, model=model, metric="perplexity")["nominal"]
    assert_allclose(found["perplexity"], perplexity_of(model, None, batch).item(), rtol=1e-5)


@pytest.mark.crosssim
def test_crosssims_circuits_are_scored_piece_by_piece(encode):
    model, batch = built("GPT2LMHeadModel"), encode(sentences(10))
    subject = subject_of(model, batch, "perplexity", simulator="crosssim", inference="crosssim")
    assert_allclose(subject.nominal, perplexity_of(model, None, batch).item(), rtol=1e-4)
    seeds, examples = [np.random.SeedSequence(1)], subject.examples
    x, subject._scoring._chunk = subject.sampler.draw(seeds), 3
    whole = subject.scores(subject.inference.drawn(seeds, x, examples), examples)
    assert_allclose(subject.evaluate_drawn(seeds, x, examples)[0].scores, whole[0], rtol=1e-4)
    assert abs(whole[0, 0] / subject.nominal[0] - 1) > 1e-3


def test_labels_say_which_tokens_count_and_are_never_shifted_twice(encode):
    model, batch = built("GPT2LMHeadModel"), encode(sentences(30))
    labels = own_labels(batch)
    labels[:, :4] = -100  # a prompt, which leaves some examples without any label
    subject = subject_of(model, {**batch, "labels": labels}, "perplexity")
    assert_allclose(subject.nominal, model(**batch, labels=labels).loss.exp().item(), rtol=1e-5)
    with pytest.raises(InputError, match="the labels are the next tokens already"):
        subject_of(model, {**batch, "labels": own_labels(batch).roll(-1, 1)}, "perplexity")


def test_a_masked_model_uses_its_labels(tokenizer, encode):
    model = built("BertForMaskedLM")
    collator = transformers.DataCollatorForLanguageModeling(tokenizer, seed=1)
    batch = collator([tokenizer(text) for text in sentences(60)])
    subject = subject_of(model, batch, "perplexity")
    assert_allclose(subject.nominal, model(**batch).loss.exp().item(), rtol=1e-5)
    with pytest.raises(InputError, match=r"needs labels.*divergence"):
        subject_of(model, encode(sentences(5)), "perplexity")


def perplexity_of(model, exact, batch):
    return model(**batch, labels=own_labels(batch)).loss.exp()


def divergence_of(model, exact, batch):
    ours, theirs = (one(**batch).logits.log_softmax(-1) for one in (model, exact))
    terms = (theirs.exp() * (theirs - ours)).sum(-1)
    return (terms[batch["attention_mask"] == 1] if terms.ndim == 2 else terms).mean()


def cosine_of(model, exact, batch):
    mask = batch["attention_mask"][..., None]
    pooled = ((one(**batch).last_hidden_state * mask).sum(1) for one in (model, exact))
    return torch.cosine_similarity(*pooled).mean()


CASES = [
    ("GPT2LMHeadModel", "perplexity", perplexity_of),
    ("LlamaForCausalLM", "divergence", divergence_of),
    ("BertForSequenceClassification", "divergence", divergence_of),
    ("BertModel", "cosine", cosine_of),
]


@pytest.mark.parametrize("name, metric, by_hand", CASES)
def test_values_and_gradients_are_those_of_pytorch(encode, name, metric, by_hand):
    model, batch = built(name), encode(sentences(50))
    subject = subject_of(model, batch, metric)
    subject.network.chunk = subject._scoring._chunk = 4  # several pieces, of different lengths
    weights = with_errors(subject)
    noisy = holding(model, subject, weights)
    expected = by_hand(noisy, model, batch)
    arrays = [noisy.get_submodule(layer.name).weight for layer in subject.layers]
    slopes = torch.autograd.grad(expected, arrays, allow_unused=True, materialize_grads=True)
    pairs = zip(slopes, subject.layers, strict=True)
    slope = np.concatenate([s.numpy().ravel()[one.parameters[0].places()] for s, one in pairs])

    assert subject.examples.may_trim
    for _ in range(2):  # the second time, the digital network's answers are remembered
        evaluation = subject.evaluate_weights(weights, subject.examples)
        assert_allclose(evaluation.scores, expected.item(), rtol=2e-4)
    found = metric_gradients(subject.network, subject.metrics, 1.0, weights, subject.examples)
    assert_allclose(found.evaluation.values[0], evaluation.values[0], rtol=1e-3, atol=1e-6)
    assert_allclose(found.evaluation.values[0].mean(), expected.item(), rtol=2e-4)
    assert_allclose(found.by_weight[0], slope, atol=2e-4 * np.abs(slope).max())
    part = subject.evaluate_weights(weights, subject.examples[10:17]).scores
    few = {key: values[10:17] for key, values in batch.items()}
    assert_allclose(part, by_hand(noisy, model, few).item(), rtol=2e-4)


@pytest.mark.parametrize("name, metric, by_hand", CASES[1:])
def test_a_plans_loss_is_the_curvature_of_the_metric(encode, name, metric, by_hand):
    """For a small change in the outputs, it is half the mean square along the probes."""
    subject = subject_of(built(name), encode(sentences(20)), metric)
    (metric,), examples, rng = subject.metrics, subject.examples, np.random.default_rng(0)
    weights = np.array([with_errors(subject, 0), with_errors(subject, 0.01)])
    exact, moved = subject.network.outputs(weights, examples)
    change = (moved.joined - exact.joined).astype(float)
    along = (random_directions(metric, 2000, rng)(exact) * change).sum(axis=2)
    losses = (along**2).mean(axis=1) / 2
    before, after = subject.scores([exact, moved], examples)[:, 0]
    third_order = 0.05 * losses.mean()
    error = losses.std() / len(losses) ** 0.5
    assert abs(losses.mean() - abs(after - before)) < 4 * error + third_order


def test_padding_counts_in_no_plan(encode, tmp_path):
    model, texts = built("BertModel"), sentences(40)
    tight, loose = encode(texts), encode(texts, padding="max_length", max_length=12 + 1)
    loose["input_ids"][loose["attention_mask"] == 0] = 7
    keys = {"model": model, "metric": "cosine", "rounds": 2, "probes": 4, "progress": False}
    first, second = (
        make_plan(SETTINGS, calibration=batch, out=tmp_path / str(k), **keys).summary
        for k, batch in enumerate((tight, loose))
    )
    for key in ("loss_without", "loss_with"):
        assert first[key] == pytest.approx(second[key], rel=1e-3)


def test_subsets_estimate_the_perplexity_of_all_examples_and_their_own_error(encode):
    subject = subject_of(built("GPT2LMHeadModel"), encode(sentences(80)), "perplexity")
    whole = subject.evaluate_weights(with_errors(subject, 0.15), subject.examples)
    (metric,), (reading,), rng = subject.metrics, whole.readings, np.random.default_rng(0)
    estimates, variances = [], []
    for _ in range(draws := 20_000):
        rows = rng.choice(80, 10, replace=False)
        values = metric.estimates(type(reading)(reading.values[rows]), subject.examples[rows])
        estimates.append(values.mean())
        variances.append(values.var(ddof=1) / 10 * (1 - 10 / 80))
    error = np.std(estimates) / draws**0.5
    assert abs(np.mean(estimates) - whole.scores[0]) < 4 * error
    assert np.mean(variances) == pytest.approx(np.var(estimates), rel=0.1)


def test_memory_does_not_grow_with_the_examples(rng, monkeypatch):
    monkeypatch.setattr(_threads, "count", lambda: 1)  # so that the peak is repeatable
    model, peaks = built("GPT2LMHeadModel", vocab_size=6000), []
    for count in (16, 96):
        tokens = {"input_ids": rng.integers(6000, size=(count, 32))}
        tokens["attention_mask"] = np.ones((count, 32), int)
        tracemalloc.start()
        subject = subject_of(model, tokens, ["perplexity", "accuracy"], method="gradient")
        Study(subject).realize(range(1))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    all_logits = 96 * 32 * 6000 * 4
    assert peaks[1] - peaks[0] < all_logits / 4


def test_what_will_not_fit_is_refused_with_the_size_that_would(rng, monkeypatch):
    model = built("GPT2LMHeadModel", vocab_size=6000)
    tokens = {"input_ids": rng.integers(6000, size=(400, 32))}
    monkeypatch.setenv("ANALOG_GSA_MEMORY_GB", "0.005")
    with pytest.raises(InputError, match=r"32 tokens would need .* Cut the sequences to \d+ tok"):
        subject_of(model, tokens, "perplexity")
    monkeypatch.setenv("ANALOG_GSA_MEMORY_GB", "0.5")
    with pytest.raises(InputError, match=r"all their logits.* lower data.count to \d+"):
        subject_of(model, tokens, lambda outputs, labels: outputs.max())


def test_a_classifier_finds_the_end_of_lists_that_were_not_padded(tokenizer):
    model, texts = built("GPT2ForSequenceClassification", pad_token_id=2), sentences(30)
    lists = tokenizer(texts)
    labels = [model(torch.tensor([row])).logits.argmax().item() for row in lists["input_ids"]]
    assert 0 < sum(labels) < 30
    assert subject_of(model, {**lists, "labels": labels}, "accuracy").nominal == [1]


def test_a_model_without_a_head_has_no_accuracy(encode, tmp_path):
    with pytest.raises(InputError, match=r"no head.*'cosine'"):
        make_plan(
            SETTINGS, model=built("BertModel"), calibration=encode(sentences(20)), out=tmp_path
        )


@pytest.fixture(scope="module")
def trained(encode):
    model = built("GPT2LMHeadModel", hidden_size=32, initializer_range=0.05)
    optimizer = torch.optim.Adam(model.parameters(), 0.01)
    for step in range(80):  # on fresh sentences: errors would cure a model that learns by heart
        batch = encode(sentences(64, seed=100 + step))
        optimizer.zero_grad()
        model(**batch, labels=own_labels(batch)).loss.backward()
        optimizer.step()
    return model


@pytest.fixture
def saved(trained, tokenizer, tmp_path):
    """Writes an experiment with the given keys, beside a saved model and two text files."""
    trained.save_pretrained(tmp_path / "gpt")
    tokenizer.save_pretrained(tmp_path / "gpt")
    (tmp_path / "test.txt").write_text("\r\n\r\n".join(sentences(60, seed=1)), "utf-16")
    (tmp_path / "plan.txt").write_text("\n".join(sentences(300, seed=2, longest=14)))

    def write(**keys):
        files = {"network": {"model": "gpt"}, "data": {"source": "test.txt"}}
        files |= {"plan": {"source": "plan.txt"}, "metrics": "perplexity"}
        (tmp_path / "gpt.yaml").write_text(yaml.safe_dump(SETTINGS | files | keys))
        return tmp_path / "gpt.yaml"

    return write


def test_a_plan_lowers_a_real_perplexity(trained, encode, tmp_path):
    calibration, test = encode(sentences(300, seed=2, longest=14)), encode(sentences(60, seed=1))
    settings = SETTINGS | {"device": DEVICE | {"alpha": 0.08}, "metrics": "perplexity"}
    keys = {"rounds": 3, "probes": 8, "progress": False}
    plan = make_plan(settings, model=trained, calibration=calibration, out=tmp_path, **keys)
    run = load_run(plan.folder, model=trained, data=test)
    found = {row["ranking"]: row for row in run.verify(samples=20, progress=False)}
    exact = perplexity_of(trained, None, test).item()
    assert 2 < exact < 2.2
    assert found["plan"]["mean_interval"][1] < found["none"]["mean_interval"][0]


def test_a_saved_folder_and_text_files_will_do(saved, trained, encode, tmp_path):
    expected = perplexity_of(trained, None, encode(sentences(60, seed=1))).item()
    assert check_experiment(saved())["nominal"]["perplexity"] == pytest.approx(expected, rel=1e-5)
    loaded = transformers.AutoModelForCausalLM.from_pretrained(tmp_path / "gpt")
    for model, keys in ((loaded, {}), (trained, {"network": {"tokenizer": tmp_path / "gpt"}})):
        subject = subject_of(model, sentences(60, seed=1), "perplexity", **keys)
        assert_allclose(subject.nominal, expected, rtol=1e-5)
    with pytest.raises(InputError, match=r"Texts need a tokenizer.*network.tokenizer"):
        subject_of(trained, sentences(5), "perplexity")
    short = check_experiment(saved(data={"source": "test.txt", "max_tokens": 5}))
    cut = encode(sentences(60, seed=1), truncation=True, max_length=5)
    assert short["nominal"]["perplexity"] == pytest.approx(perplexity_of(trained, None, cut).item())
    assert any("reach 5 tokens" in note for note in short["notes"])


@pytest.mark.parametrize("metric", ["perplexity", "divergence", "cosine"])
def test_each_metric_serves_a_study_a_plan_and_an_explanation(saved, tmp_path, metric):
    data = {"source": "test.txt", "count": 40, "subset": 16}
    keys = {"method": "gradient", "samples": 20, "gradient": {"check_samples": 20}}
    keys |= {"explain": {"samples": 10, "subset": 16, "remedy_samples": 5}}
    keys |= {"plan": {"source": "plan.txt", "count": 100}}
    run = run_experiment(
        saved(metrics=metric, data=data, **keys), out=tmp_path / "r", progress=False
    )
    plan = run.plan(rounds=3, progress=False)
    entry, explained = run.summary["outputs"][metric], run.explain(progress=False)
    better = 1 if metric == "cosine" else -1
    assert better * (entry["nominal"] - entry["mean"]) > 0
    assert (explained["better"], explained["nominal"]) == (better, entry["nominal"])
    assert sum(layer["mean_gain"] for layer in explained["layers"]) * better > 0
    assert plan.summary["loss_with"] < plan.summary["loss_without"] / 2


class RunsCode:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (self.path, "w")


def test_no_code_of_a_folder_is_run(saved, tmp_path):
    folder, witness = tmp_path / "gpt", tmp_path / "ran"
    config = json.loads((folder / "config.json").read_text())
    (folder / "own.py").write_text(f"open({str(witness)!r}, 'w')")
    own = {"auto_map": {"AutoConfig": "own.Config", "AutoModel": "own.Model"}}
    for keys, message in [
        (own | {"architectures": ["Model"], "model_type": "own"}, "trust_remote_code"),
        ({"attn_implementation": "someone/kernel"}, "asks for other code"),
        ({"architectures": ["GPT2ForSequenceClassification"]}, "lacks 1 of the arrays"),
    ]:
        (folder / "config.json").write_text(json.dumps(config | keys))
        with pytest.raises(InputError, match=message):
            check_experiment(saved())
    (folder / "config.json").write_text(json.dumps(config | own))  # the library's class will do
    assert check_experiment(saved())["images"] == 60
    (folder / "model.safetensors").unlink()
    torch.save({"lm_head.weight": RunsCode(str(witness))}, folder / "pytorch_model.bin")
    with pytest.raises(InputError, match="a pickle that would run code"):
        check_experiment(saved())
    assert not witness.exists()


def test_bad_folders_and_text_files_are_named(saved, tmp_path):
    with pytest.raises(InputError, match="Nothing is downloaded"):
        check_experiment(saved(network={"model": "openai-community/gpt2"}))
    (tmp_path / "blank.txt").write_text("\n \n")
    with pytest.raises(InputError, match=r"blank.txt holds no text"):
        check_experiment(saved(data={"source": "blank.txt"}))
    shutil.copytree(tmp_path / "gpt", tmp_path / "bare", ignore=shutil.ignore_patterns("token*"))
    with pytest.raises(InputError, match="Texts need a tokenizer"):
        check_experiment(saved(network={"model": "bare"}))
    (tmp_path / "bare" / "config.json").unlink()
    with pytest.raises(InputError, match=r"has no config.json"):
        check_experiment(saved(network={"model": "bare"}))


def test_the_manuals_example_runs(tmp_path, monkeypatch):
    page = (Path(__file__).parents[3] / "docs" / "transformers.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(page.split("```python")[1].split("```")[0], names)
    assert 2 * 0.95 < names["perplexity"]["plan"] < names["perplexity"]["none"]
