import copy

import numpy as np
import pytest

from analog_gsa.networks.data import Examples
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
        return self.network.outputs(weights[None], self.images)[0]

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
