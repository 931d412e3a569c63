"""``strme-kron``: STRME with the region measured in a Kronecker-factored metric."""
