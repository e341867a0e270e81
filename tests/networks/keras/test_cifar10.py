import numpy as np
import pytest

from analog_gsa.experiment.reader import load_experiment
from analog_gsa.study.study import prepare
from analog_gsa.subject.supplied import Supplied

SIZES = [432, *[2304] * 4, 4608, 9216, 512, 9216, 9216, 18432, 36864, 2048, 36864, 36864, 640]


@pytest.fixture
def cifar(data_file):
    data_file("cifar-10-batches-bin")
    folder = data_file("resnet14_cifar10.pth").parent
    return lambda name, overrides: prepare(*load_experiment(name, overrides), Supplied(folder))


@pytest.mark.parametrize(("inference", "engine"), [("auto", "kernels"), ("tensorflow",) * 2])
def test_logits_match_pytorch(inference, engine, cifar, data_file):
    study = cifar("cifar10", {"simulator": "builtin", "inference": inference})
    expected = np.load(data_file("resnet14_cifar10_logits.npy"))
    weights = np.concatenate([layer.weights.ravel() for layer in study.subject.layers])
    assert [layer.size for layer in study.subject.layers] == SIZES
    assert study.subject.network.engine == engine
    (found,) = study.subject.network.outputs(weights[None], study.subject.examples)
    assert abs(found.joined - expected).max() < 1e-3


@pytest.mark.parametrize(
    "simulator", ["builtin", pytest.param("crosssim", marks=pytest.mark.crosssim)]
)
def test_accuracy_is_the_papers(simulator, cifar):
    study = cifar("cifar10-subsets", {"simulator": simulator})
    assert study.subject.nominal == pytest.approx(0.889)
    accuracy = study.realize(range(300)).records.y
    assert abs(accuracy.mean() - 0.68) < 4 * accuracy.std() / 300**0.5 + 0.005  # 68 is rounded


def test_a_keras_2_file_as_a_users_own_model(cifar, data_file):
    steps = [{"subtract": str(data_file("x_train_mean.npy"))}, {"divide": 255}]
    model = str(data_file("resnet14v1_cifar10.h5"))
    overrides = {"network.model": model, "data.preprocess": steps, "device.cell_bits": 0}
    study = cifar("cifar10", overrides | {"simulator": "builtin"})
    assert study.subject.nominal == pytest.approx(0.907)
    assert [layer.size for layer in study.subject.layers] == SIZES
