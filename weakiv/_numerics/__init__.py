"""Linear algebra, derivatives and minimisation, batched. None knows a model."""
