"""Fuzzers for what tflpack parses and decodes. `make fuzz` runs them."""
