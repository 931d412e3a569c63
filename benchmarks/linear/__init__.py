"""strme-newton beside LIBLINEAR, scikit-learn, glum, skglm and celer."""
