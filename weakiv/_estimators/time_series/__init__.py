"""VARs, and the biases of local projections."""
