"""The method of ``fit`` as a ``torch.optim.Optimizer``, for a training loop of your own."""

from dist_strme.optim.closure import Closure as Closure
from dist_strme.optim.optimizer import STRME
from dist_strme.optim.run import Run

__all__ = ["STRME"]

# Pickled optimizers name it so.
_Run = Run
