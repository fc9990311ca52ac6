"""What needs the `tensorflow` extra: Keras models as input, and training for sparsity."""
