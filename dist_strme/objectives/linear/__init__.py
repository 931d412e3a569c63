"""Linear models in closed form, on dense and sparse rows."""

from dist_strme.objectives.linear.objective import LinearObjective

__all__ = ["LinearObjective"]
