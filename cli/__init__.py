"""Commands and their output. The logic lives in the layers below."""
