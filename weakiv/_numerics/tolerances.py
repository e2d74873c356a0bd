"""The tolerances that several modules share. Any other has a name that no module repeats."""

# An eigenvalue below this share of the largest is rounding: in a covariance that is given, and in
# one that was itself computed from residuals.
ZERO_EIGENVALUE, ZERO_RESIDUAL_EIGENVALUE = 1e-14, 1e-13
# A variable that keeps less than this share of its variance, given the others, is redundant. With
# less than the second it is too nearly so to be divided by.
REDUNDANT, NEARLY_REDUNDANT = 1e-12, 1e-10
# A first stage that leaves less than this share of the regressor's variation is exact.
EXACT_FIRST_STAGE = 1e-20
# Derivatives of unit length are collinear if a singular value is below this.
DEPENDENT_DERIVATIVES = 1e-8
