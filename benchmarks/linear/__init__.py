"""strme-newton beside LIBLINEAR, scikit-learn and glum."""
