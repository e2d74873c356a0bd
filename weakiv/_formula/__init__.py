"""From a formula to named columns, or to a function of parameters."""
