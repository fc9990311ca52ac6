"""What we do to a model."""
