"""strme-newton: STRME for linear models, with a subsampled Hessian as curvature and as metric."""
