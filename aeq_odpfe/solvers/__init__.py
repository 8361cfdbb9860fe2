"""The GLS path flow estimator, on arrays alone."""
