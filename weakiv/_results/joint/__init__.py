"""Several fits as one: their joint covariance, and their moments side by side."""
