"""The weighted parameter values that stand for the whole space."""
