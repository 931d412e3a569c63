"""The objective of any ``nn.Module``, by autograd."""

from dist_strme.networks.checks import check_model
from dist_strme.networks.objective import NetworkObjective

__all__ = ["NetworkObjective", "check_model"]
