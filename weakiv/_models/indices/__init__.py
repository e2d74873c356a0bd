"""Linear indices in GMM formulas: ``xb(terms)``."""
