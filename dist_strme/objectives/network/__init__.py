"""The objective of any ``nn.Module``, by autograd."""

from dist_strme.objectives.network.checks import check_model
from dist_strme.objectives.network.objective import NetworkObjective

__all__ = ["NetworkObjective", "check_model"]
