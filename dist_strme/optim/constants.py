from dataclasses import dataclass


@dataclass(frozen=True)
class Constants:
    reach: float = 0.05
    vector_reach: float = 0.25
    table_reach: float = 0.5
    trained_reach: float = 0.05
    warm_up: int = 40
    cooling: float = 50.0
    momentum: float = 8.0
    recency: float = 8.0
    shrinkage: float = 0.1
    block: int = 128
    damping: float = 1e-3
    forgetting: float = 0.03
    renewal: int = 32
    untested: int = 8
    clip: float = 4.0
    # lab
    stride: int = 4
    follow: float = 0.0
    aspect: float = 2.0
    kl: int = 1
    tblock: int = 32
    head: float = 1.0
    tvec: float = 0.3
    rshare: int = 4
    gate: float = 1.0


DEFAULTS = Constants()
