"""Residual networks in PyTorch, for tests and benchmarks."""

import torch
from torch import Tensor, nn


class Block(nn.Module):
    """Two 3 × 3 convolutions, and a shortcut round them."""

    def __init__(self, inputs: int, outputs: int, stride: int) -> None:
        super().__init__()
        self.conv1 = nn.Conv2d(inputs, outputs, 3, stride, 1, bias=False)
        self.bn1 = nn.BatchNorm2d(outputs)
        self.conv2 = nn.Conv2d(outputs, outputs, 3, 1, 1, bias=False)
        self.bn2 = nn.BatchNorm2d(outputs)
        self.downsample: nn.Module = nn.Identity()
        if stride > 1:
            projection = nn.Conv2d(inputs, outputs, 1, stride, bias=False)
            self.downsample = nn.Sequential(projection, nn.BatchNorm2d(outputs))

    def forward(self, x: Tensor) -> Tensor:
        shortcut = self.downsample(x)
        y = self.bn2(self.conv2(self.bn1(self.conv1(x)).relu_()))
        return y.add_(shortcut).relu_()


class ResNet(nn.Module):
    """For 32 × 32 images in ten classes: a stage of two blocks per width."""

    def __init__(self, widths: tuple[int, ...], first_epsilon: float = 1e-5) -> None:
        super().__init__()
        self.conv1 = nn.Conv2d(3, widths[0], 3, padding=1, bias=False)
        self.bn1 = nn.BatchNorm2d(widths[0], first_epsilon)
        self.stages = [f"res{k + 1}" for k in range(len(widths))]
        for name, before, width in zip(self.stages, widths[:1] + widths, widths, strict=False):
            first = Block(before, width, 1 if before == width else 2)
            self.add_module(name, nn.Sequential(first, Block(width, width, 1)))
        self.classifier = nn.Sequential(
            nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(widths[-1], 10)
        )

    def forward(self, x: Tensor) -> Tensor:
        x = torch.relu_(self.bn1(self.conv1(x)))
        for name in self.stages:
            x = self.get_submodule(name)(x)
        return self.classifier(x)


def resnet14() -> nn.Module:
    """The network of CrossSim's resnet14_cifar10.pth, with that file's names."""
    return ResNet((16, 32, 64), first_epsilon=1e-3)


def resnet18() -> nn.Module:
    """ResNet-18's shape for CIFAR-10, with 11 million weights."""
    return ResNet((64, 128, 256, 512))
