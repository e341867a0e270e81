import re
from pathlib import Path

import pytest

from analog_gsa import InputError
from analog_gsa._support._settings import Section
from analog_gsa.experiment.reader import bundled_studies, load_experiment, parse_overrides

BASE = "network:\n  model: satellite\ndata:\n  source: satellite\n"


@pytest.fixture
def load(tmp_path):
    def read(text, encoding="utf-8", **overrides):
        (tmp_path / "e.yaml").write_bytes(text.encode(encoding))
        return load_experiment(tmp_path / "e.yaml", overrides)[0]

    return read


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("sampels: 5", r"line 5: sampels: unknown key. Did you mean 'samples'\?"),
        ("device:\n  rmin: 5", r"line 6: device.rmin: .*'Rmin'"),
        ("bins: 5", "line 5: .*under 'estimator'"),
        ("  samples: 5", "line 5: .*top level"),
        ("samples: many", "line 5: samples: got 'many'.*whole number"),
        ("samples: 50,000", "line 5: .*as in 50000"),
        ("samples: 2.5", "line 5: .*whole number"),
        ("samples: true", "line 5: .*not true or false"),
        ("estimator:\n  bins: 1", "line 6: .*greater than or equal to 2"),
        ("estimator:\n  partition: quantil", "line 6: .*'quantile'"),
        ("estimator: 5", "line 5: .*'key: value'"),
        ("metrics:\n- accuracy\n- kind: top_k\n  kk: 2", r"line 8: metrics.1.kk: .*'k'"),
        ("metrics: [accuracy, accuracy]", "line 5: .*own 'name'"),
        ("metrics:\n- {kind: accuracy, k: 2}", "line 6: .*no effect"),
        ("seed: 1\nseed: 2", "line 6: .*already set on line 5"),
        ("device:\n\tRmin: 1", "line 6: .*not tabs"),
        ("device:\n  model: proportional", "line 5: .*needs alpha"),
        ("device:\n  alpha: 0.1", "line 5: .*takes no alpha"),
        ("device:\n  Rmin: 1e3", "line 5: .*3,200 nA"),
        ("device:\n  crosssim_json: gone.json", "line 6: .*no file"),
        ("layers:\n  0: {Rmax: 5}", "line 5: .*layer '0'.*below Rmax"),
        ("screen: {sigmas: 4, fdr: 0.1}", "line 5: .*not both"),
        ("inference: crosssim\nmethod: gradient", "line 6: .*method: binned"),
        ("metrics: {kind: accuracy, output: -1}", "line 5: .*an output's name"),
        ("metrics: {kind: accuracy, class_axis: frist}", "line 5: .*'first'"),
        ("metrics: {kind: mean_output, class_axis: last}", "line 5: .*no effect"),
        ("verify: {adc_bits: 1}", "line 5: verify.adc_bits: one bit"),
        ("verify: {read_cost: 2, read_time: 1e-6}", "line 5: .*not both"),
        ("seed: !!python/name:os.getcwd", "line 5: the tag"),
        ("layers: &a {b: *a}", "without end"),
    ],
)
def test_mistakes_get_their_line_and_a_fix(more, message, load):
    with pytest.raises(InputError, match=rf"e\.yaml.*{message}"):
        load(BASE + more)


@pytest.mark.parametrize("text", ["", "just words", "- a\n- b"])
def test_a_file_without_keys(text, load):
    with pytest.raises(InputError, match="analog-gsa init"):
        load(text)


def test_numbers_as_people_type_them(load):
    experiment = load(BASE + "samples: 5e4\nseed: 010\nbatch_size: 1_000\ndevice: {Rmax: 1e6}")
    assert (experiment.samples, experiment.seed, experiment.batch_size) == (50_000, 10, 1000)
    assert experiment.device.Rmax == 1e6


@pytest.mark.parametrize(("typed", "meant"), [("1", 1), ("'1'", 1), ("1.0", 1), ("aux", "aux")])
def test_an_output_is_a_number_however_it_is_typed_or_else_a_name(typed, meant, load):
    assert (
        load(BASE + f"metrics: {{kind: mean_output, output: {typed}}}").metrics[0].output == meant
    )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_files_saved_on_windows(encoding, load):
    text = BASE + "description: 5 µS\n"
    assert load(text.replace("\n", "\r\n"), encoding) == load(text)


def test_a_code_page_is_refused_with_its_line(load):
    with pytest.raises(InputError, match=r"line 5: .*UTF-8"):
        load(BASE + "description: 5 µS", "cp1252")


def test_overrides():
    pairs = ["samples=1e3", "screen.fdr=0.1", "metrics.0.output=2", "layers.res1.0.conv1.Rmin=7e4"]
    experiment, _ = load_experiment("satellite", parse_overrides(pairs))
    assert (experiment.samples, experiment.metrics[0].output) == (1000, 2)
    assert (experiment.screen.fdr, experiment.screen.sigmas) == (0.1, None)
    assert experiment.layers["res1.0.conv1"].Rmin == 7e4
    with pytest.raises(InputError, match=r"command line: estimator\.bin: .*'bins'"):
        load_experiment("satellite", {"estimator.bin": 3})
    with pytest.raises(InputError, match="KEY=VALUE"):
        parse_overrides(["samples"])


def test_bundled_studies_have_the_papers_settings():
    studies = {name: load_experiment(name)[0] for name in bundled_studies()}
    satellite, cifar = studies["satellite"], studies["cifar10"]
    assert (satellite.samples, satellite.data.count, satellite.screen.sigmas) == (50_000, 5000, 4)
    assert (cifar.samples, cifar.data.count, cifar.snapshot_every) == (750_000, 1000, 50_000)
    assert all(name == study.name for name, study in studies.items())
    with pytest.raises(InputError, match="Did you mean 'satellite'"):
        load_experiment("satelite")


def test_every_key_is_documented():
    def sections(kind):
        return [kind, *(inner for sub in kind.__subclasses__() for inner in sections(sub))]

    pages = (Path(__file__).parents[2] / "docs" / name for name in ("experiments.md", "devices.md"))
    page = "".join(path.read_text(encoding="utf-8") for path in pages)
    words = set(re.findall(r"\w+", " ".join(re.findall(r"`[^`\n]+`", page))))
    # The API checks its arguments with sections too, but those are no keys of a file.
    of_files = [kind for kind in sections(Section) if ".api." not in kind.__module__]
    fields = [pair for section in of_files for pair in section.model_fields.items()]
    assert {key for key, field in fields if not field.exclude} <= words
