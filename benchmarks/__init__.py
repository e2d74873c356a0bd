"""Speed ratios and replications. Run each from the project's root with ``python -m``."""
