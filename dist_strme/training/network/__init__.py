"""``fit`` with ``strme-kron``: its defaults, its loop over ``optim.method``, and its ranks."""
