import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose

from analog_gsa.data.examples import Examples
from analog_gsa.networks.network import NetworkOptions


@pytest.fixture(autouse=True)
def seeded_torch():
    pytest.importorskip("torch").manual_seed(0)


class Case:
    """A model, its examples and our network, with the model's own answers to compare with."""

    def __init__(self, model, examples, **options):
        from analog_gsa.networks.torch.network import TorchNetwork

        self.model = model
        self.images = examples if isinstance(examples, Examples) else Examples(np.asarray(examples))
        self.network = TorchNetwork(model, "net", self.images, NetworkOptions(**options))
        self.weights = np.concatenate([layer.weights.ravel() for layer in self.network.layers])
        self.notes = {note.name: note for note in self.network.notes}
        self.names = [layer.name for layer in self.network.layers]

    def ours(self, weights=None):
        weights = self.weights if weights is None else weights
        return self.network.outputs(weights[None], self.images)[0].joined

    def noisy(self):
        noise = np.random.default_rng(1).normal(0, 0.05, len(self.weights))
        return (self.weights + noise).astype(np.float32)

    def places(self):
        """Per parameter: its state-dict key, its positions there, and its span of the vector."""
        end = 0
        for layer in self.network.layers:
            for parameter in layer.parameters:
                yield parameter.name, parameter.places(), slice(end, end + parameter.size)
                end += parameter.size

    def holding(self, weights):
        """The model in eval mode, with `weights` written into its state dict."""
        import torch

        model = copy.deepcopy(self.model).eval()
        for name, places, span in self.places():
            model.state_dict()[name].view(-1)[places] = torch.from_numpy(weights[span])
        return model

    def run(self, model):
        import torch

        return model(*map(torch.tensor, self.images.inputs)).reshape(len(self.images), -1)

    def theirs(self, weights=None):
        model = self.model.eval() if weights is None else self.holding(weights)
        return self.run(model).detach().numpy()

    def probes(self):
        return np.random.default_rng(2).normal(size=(2, *self.ours().shape)).astype(np.float32)

    def check_signals(self):
        """Inputs times slopes must be each single example's gradient."""
        weights, probes = self.noisy(), self.probes()
        signals = self.network.signals(weights, self.images, lambda _: probes)
        assert_allclose(signals.outputs.joined, self.ours(weights), rtol=1e-4, atol=1e-5)
        pairs = list(zip(self.network.layers, signals.layers, strict=True))
        for n in range(len(self.images)):
            alone = self.network.gradients(
                weights, self.images[n : n + 1], lambda _, n=n: probes[:, n : n + 1]
            ).by_weight
            ours = [(s.inputs[n].T @ s.slopes[:, n])[:, *layer.cells()] for layer, s in pairs]
            assert_allclose(np.concatenate(ours, 1), alone, atol=1e-4 * np.abs(alone).max())
        forward_only = self.network.signals(weights, self.images)
        for (layer, both), found in zip(pairs, forward_only.layers, strict=True):
            assert (both.inputs.shape[-1], both.slopes.shape[-1]) == layer.shape
            assert found.slopes.shape == (0, *both.slopes.shape[1:])
            assert_allclose(found.inputs, both.inputs, atol=1e-5)

    def check_offsets(self):
        """Their gradients must be the summed slopes, and agree with finite differences."""
        network, weights, probes = self.network, self.noisy(), self.probes()
        zeros = np.zeros(sum(layer.shape[1] for layer in network.layers), np.float32)
        plain = network.gradients(weights, self.images, lambda _: probes)
        found = network.gradients(weights, self.images, lambda _: probes, zeros)
        assert plain.by_offset is None
        assert_allclose(found.by_weight, plain.by_weight, atol=1e-4 * np.abs(plain.by_weight).max())
        signals = network.signals(weights, self.images, lambda _: probes)
        summed = np.concatenate([layer.slopes.sum((1, 2)) for layer in signals.layers], 1)
        largest = np.abs(summed).max()
        assert_allclose(found.by_offset, summed, atol=1e-4 * largest)
        step = 1e-3
        chosen = np.random.default_rng(3).permutation(len(zeros))[:16]
        steps = step * np.eye(len(zeros), dtype=np.float32)[chosen]
        rows = np.tile(weights, (len(chosen), 1))
        up, down = (network.outputs(rows, self.images, sign * steps) for sign in (1, -1))
        changes = [(probes[0] * (u.joined - d.joined)).sum() for u, d in zip(up, down, strict=True)]
        assert_allclose(np.array(changes) / (2 * step), summed[0, chosen], atol=0.02 * largest)


@pytest.fixture
def case():
    return Case


@pytest.fixture
def net():
    """A module from `forward(self, ...)` and its layers."""
    torch = pytest.importorskip("torch")

    def make(forward, **layers):
        model = type("Net", (torch.nn.Module,), {"forward": forward})()
        for name, layer in layers.items():
            setattr(model, name, layer)
        return model

    return make


@pytest.fixture
def trained():
    """Gives a model's batch normalizations statistics and scales that matter."""
    torch = pytest.importorskip("torch")

    def randomize(model):
        for module in model.modules():
            if getattr(module, "running_var", None) is not None:
                for array in (module.running_mean, module.running_var, *module.parameters()):
                    torch.nn.init.uniform_(array, 0.5, 1.5)
                module.running_mean -= 1
        return model

    return randomize
