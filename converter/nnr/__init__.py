"""Tensors and whole models to NNR bitstreams, and back."""
