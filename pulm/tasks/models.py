"""The built-in networks, each made for the shape of a sample and a number of outputs."""

import math

from torch import Tensor, nn

from pulm.errors import InputError

Shape = tuple[int, ...]


def mlp(shape: Shape, outputs: int) -> nn.Module:
    return nn.Sequential(
        nn.Flatten(), nn.Linear(math.prod(shape), 64), nn.ReLU(), nn.Linear(64, outputs)
    )


def _image(model: str, shape: Shape, least: int) -> tuple[nn.Module, Shape]:
    """Return a first layer that adds a channel axis if the image has none, and its output shape."""
    if len(shape) not in (2, 3) or min(shape[-2:]) < least:
        raise InputError(
            f"{model} needs images of at least {least}×{least} pixels, but a sample has the shape "
            f'{shape}. Set task.data to images, such as "mnist", or task.model to "mlp".'
        )
    if len(shape) == 2:
        return nn.Unflatten(1, (1, shape[0])), (1, *shape)
    return nn.Identity(), shape


def lenet(shape: Shape, outputs: int) -> nn.Module:
    """Build LeNet-5 with ReLU and max pooling. It has 61,706 weights for MNIST."""
    first, (channels, height, width) = _image("lenet", shape, 12)
    return nn.Sequential(
        first,
        nn.Conv2d(channels, 6, 5, padding=2),
        nn.ReLU(),
        nn.MaxPool2d(2),
        nn.Conv2d(6, 16, 5),
        nn.ReLU(),
        nn.MaxPool2d(2),
        nn.Flatten(),
        nn.Linear(16 * (height // 4 - 2) * (width // 4 - 2), 120),
        nn.ReLU(),
        nn.Linear(120, 84),
        nn.ReLU(),
        nn.Linear(84, outputs),
    )


def _convolution(inputs: int, outputs: int, size: int, stride: int) -> nn.Sequential:
    layer = nn.Conv2d(inputs, outputs, size, stride, padding=size // 2, bias=False)
    return nn.Sequential(layer, nn.BatchNorm2d(outputs))


class _Block(nn.Module):
    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        stride = outputs // inputs
        self.first = _convolution(inputs, outputs, 3, stride)
        self.second = _convolution(outputs, outputs, 3, 1)
        self.shortcut = nn.Identity() if stride == 1 else _convolution(inputs, outputs, 1, stride)

    def forward(self, x: Tensor) -> Tensor:
        total: Tensor = self.second(self.first(x).relu_()) + self.shortcut(x)
        return total.relu_()


def resnet18(shape: Shape, outputs: int) -> nn.Module:
    """Build ResNet-18 for small images, with a 3×3 first layer: 11,173,962 weights for CIFAR-10."""
    first, (channels, _, _) = _image("resnet18", shape, 9)
    widths = (64, 64, 64, 128, 128, 256, 256, 512, 512)
    return nn.Sequential(
        first,
        _convolution(channels, 64, 3, 1),
        nn.ReLU(inplace=True),
        *map(_Block, widths, widths[1:]),
        nn.AdaptiveAvgPool2d(1),
        nn.Flatten(),
        nn.Linear(512, outputs),
    )


BUILT_IN = {"mlp": mlp, "lenet": lenet, "resnet18": resnet18}
