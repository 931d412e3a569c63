"""The losses of linear models, as functions of the margins m, of shape (rows, outputs)."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from dist_strme.trust_region.problem import LinearShape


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
        # Summing the other classes separately stays accurate when the target's probability is near 1.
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


class BothDerivatives(Loss):
    """``fitted`` holds the second derivatives, and after them the first."""

    def residuals(self, fitted: Tensor, targets: Tensor) -> Tensor:
        return fitted.chunk(2, 1)[1]

    def curvatures(self, fitted: Tensor) -> Tensor:
        return fitted.chunk(2, 1)[0]


class Tweedie(BothDerivatives):
    """μ^(2−p)/(2 − p) + y·μ^(1−p)/(p − 1) for μ = exp(m) and 1 < p ≤ 2. Gamma, p = 2, has m as its first
    term.
    """

    def __init__(self, power: float) -> None:
        self.rise, self.fall = 2 - power, power - 1

    def evaluate(self, margins: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        targets = targets.reshape(margins.shape)
        rising = (margins * self.rise).exp_()
        falling = (margins * -self.fall).exp_().mul_(targets).masked_fill_(targets == 0, 0)
        losses = (rising / self.rise if self.rise else margins) + falling / self.fall
        return losses.sum(1), torch.cat([self.rise * rising + self.fall * falling, rising - falling], 1)

    def saturated(self, targets: Tensor) -> Tensor:
        lowest = targets**self.rise / (self.rise * self.fall) if self.rise else targets.log() + 1
        return lowest.reshape(len(targets), -1).sum(1)


class NegativeBinomial(BothDerivatives):
    """log(1 + θμ)/θ + y·log(1 + 1/(θμ)) for μ = exp(m): the negative log-likelihood's terms in μ."""

    def __init__(self, theta: float) -> None:
        self.theta = theta

    def evaluate(self, margins: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        y, z, size = targets.reshape(margins.shape), margins.add_(math.log(self.theta)), 1 / self.theta
        losses = size * F.softplus(z, threshold=40) + y * F.softplus(-z, threshold=40)
        rising, falling = z.sigmoid(), (-z).sigmoid_()
        return losses.sum(1), torch.cat([(y + size) * rising * falling, size * rising - y * falling], 1)

    def saturated(self, targets: Tensor) -> Tensor:
        odds = self.theta * targets
        lowest = odds.log1p() / self.theta + torch.special.xlog1py(targets, 1 / odds)
        return lowest.reshape(len(targets), -1).sum(1)

    def in_theta(self, margins: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        """Each row's first and second derivative of the whole negative log-likelihood in log θ.

        They are written so that no large terms cancel as θ nears 0.
        """
        y, means, size = targets.double().reshape(margins.shape), margins.double().exp(), 1 / self.theta
        excess = (y - means) / (means + size)
        (first, second), (first_0, second_0) = (
            _digamma_less_log(y, size),
            _digamma_less_log(y.new_zeros(()), size),
        )
        logs = torch.where(excess > -0.5, excess.log1p(), ((y + size) / (means + size)).log_())
        slopes = size * (first - first_0 + (logs - excess))
        curvatures = -slopes - size * size * (second - second_0 + excess * excess / (y + size))
        return slopes.sum(1), curvatures.sum(1)


def _digamma_less_log(y: Tensor, size: float) -> tuple[Tensor, Tensor]:
    """ψ(t) − log t and its derivative at t = y + size, for large t from the asymptotic series."""
    t = y + size
    u = 1 / t
    if size < 100:
        return t.digamma() - t.log(), t.polygamma(1) - u
    return -u * (0.5 + u * (1 / 12 - u * u / 120)), u * u * (0.5 + u * (1 / 6 - u * u / 30))


_PLAIN = {"logistic": Logistic(), "cross-entropy": Softmax(), "squared": Squared(), "poisson": Poisson()}


def loss_of(shape: LinearShape) -> Loss:
    if shape.loss == "negative-binomial":
        return NegativeBinomial(shape.theta)
    return _PLAIN.get(shape.loss) or Tweedie(shape.power)
