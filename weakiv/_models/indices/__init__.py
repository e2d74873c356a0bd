"""The parameters of GMM formulas that need no bounds: those of ``xb(terms)``, and linear ones."""
