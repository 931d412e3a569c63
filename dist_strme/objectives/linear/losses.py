"""The losses of linear models, as functions of the margins m, of shape (rows, outputs)."""

import torch
import torch.nn.functional as F
from torch import Tensor

from dist_strme.optimize.problem import LinearShape


class Loss:
    """A loss keeps one array, ``fitted``, from which its derivatives follow without another exponential.

    The second derivative in the margins is diag(fitted) − fitted·fittedᵀ if ``coupled``, else diagonal.
    """

    coupled = False
    classifies = False

    def evaluate(self, margins: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        """The loss of each row, and ``fitted``. The margins are overwritten."""
        raise NotImplementedError

    def residuals(self, fitted: Tensor, targets: Tensor) -> Tensor:
        """The derivative in the margins. It may be ``fitted`` itself."""
        raise NotImplementedError

    def curvatures(self, fitted: Tensor) -> Tensor:
        """The diagonal of the second derivative: a column for each output, or one for all."""
        raise NotImplementedError

    def correct(self, fitted: Tensor, targets: Tensor) -> Tensor:
        """Whether each row is classified rightly."""
        raise NotImplementedError

    def saturated(self, targets: Tensor) -> Tensor:
        """The lowest loss that each row can have."""
        return targets.new_zeros(len(targets))


class Logistic(Loss):
    """``fitted`` is the residual, which keeps its digits where the probability would round to 1."""

    classifies = True

    def evaluate(self, margins: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        signs = targets.to(margins.dtype).mul_(-2).add_(1)[:, None]
        wrongness = margins.mul_(signs)
        return F.softplus(wrongness[:, 0], threshold=40), wrongness.sigmoid_().mul_(signs)

    def residuals(self, fitted: Tensor, targets: Tensor) -> Tensor:
        return fitted

    def curvatures(self, fitted: Tensor) -> Tensor:
        return fitted.abs().addcmul_(fitted, fitted, value=-1)

    def correct(self, fitted: Tensor, targets: Tensor) -> Tensor:
        return (fitted[:, 0] > -0.5) & (fitted[:, 0] <= 0.5)


class Softmax(Loss):
    """``fitted`` holds the probabilities."""

    coupled = True
    classifies = True

    def evaluate(self, margins: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        margins -= margins.amax(1, keepdim=True)
        classes = targets[:, None]
        own = margins.gather(1, classes)
        # Summing the other classes apart keeps the digits of a row that is nearly certain.
        others, right = margins.exp_().scatter_(1, classes, 0).sum(1, keepdim=True), own.exp()
        losses = torch.log1p(others + (right - 1)) - own
        return losses[:, 0], margins.scatter_(1, classes, right).div_(others + right)

    def residuals(self, fitted: Tensor, targets: Tensor) -> Tensor:
        others = fitted.scatter(1, targets[:, None], 0)
        return others.scatter_(1, targets[:, None], -others.sum(1, keepdim=True))

    def curvatures(self, fitted: Tensor) -> Tensor:
        return torch.addcmul(fitted, fitted, fitted, value=-1)

    def correct(self, fitted: Tensor, targets: Tensor) -> Tensor:
        return fitted.argmax(1) == targets


class Squared(Loss):
    """½·‖m − y‖². ``fitted`` is the residual."""

    def evaluate(self, margins: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        margins -= targets.reshape(margins.shape)
        return margins.square().sum(1).mul_(0.5), margins

    def residuals(self, fitted: Tensor, targets: Tensor) -> Tensor:
        return fitted

    def curvatures(self, fitted: Tensor) -> Tensor:
        return fitted.new_ones(len(fitted), 1)


class Poisson(Loss):
    """exp(m) − y·m. ``fitted`` holds the means."""

    def evaluate(self, margins: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        means = margins.exp()
        return (means - margins.mul_(targets.reshape(margins.shape))).sum(1), means

    def residuals(self, fitted: Tensor, targets: Tensor) -> Tensor:
        return fitted - targets.reshape(fitted.shape)

    def curvatures(self, fitted: Tensor) -> Tensor:
        return fitted

    def saturated(self, targets: Tensor) -> Tensor:
        return (targets - torch.xlogy(targets, targets)).reshape(len(targets), -1).sum(1)


class Tweedie(Loss):
    """μ^(2−p)/(2 − p) + y·μ^(1−p)/(p − 1) for μ = exp(m) and 1 < p ≤ 2. Gamma, p = 2, has m as its first
    term.

    ``fitted`` holds the second derivatives, and after them the first.
    """

    def __init__(self, power: float) -> None:
        self.rise, self.fall = 2 - power, power - 1

    def evaluate(self, margins: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        targets = targets.reshape(margins.shape)
        rising = (margins * self.rise).exp_()
        falling = (margins * -self.fall).exp_().mul_(targets).masked_fill_(targets == 0, 0)
        losses = (rising / self.rise if self.rise else margins) + falling / self.fall
        return losses.sum(1), torch.cat([self.rise * rising + self.fall * falling, rising - falling], 1)

    def residuals(self, fitted: Tensor, targets: Tensor) -> Tensor:
        return fitted.chunk(2, 1)[1]

    def curvatures(self, fitted: Tensor) -> Tensor:
        return fitted.chunk(2, 1)[0]

    def saturated(self, targets: Tensor) -> Tensor:
        lowest = targets**self.rise / (self.rise * self.fall) if self.rise else targets.log() + 1
        return lowest.reshape(len(targets), -1).sum(1)


_PLAIN = {"logistic": Logistic(), "cross-entropy": Softmax(), "squared": Squared(), "poisson": Poisson()}


def loss_of(shape: LinearShape) -> Loss:
    return _PLAIN.get(shape.loss) or Tweedie(shape.power)
