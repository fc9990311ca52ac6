"""The NNR draft's compressibility loss, as Keras regularizers. Importing this imports Keras."""

from collections.abc import Sequence
from typing import Any

import keras
from keras import ops

_SECOND_TERM_SHARE = 1 / 3
_TINY = 1e-12  # Keeps the loss and its gradient finite where every weight is zero.


def compressibility(tensors: Sequence[Any]) -> Any:
    """Return |w|1 / |w|2 + gamma |w|2^2 / |w|1, for w the tensors as one vector.

    The first term is the root of the number of non-zero weights if those are alike in size, and
    ignores scale. The second keeps them from growing; gamma holds it at a third of the first.
    """
    floats = [ops.cast(each, "float32") for each in tensors]
    absolute = sum(ops.sum(ops.abs(each)) for each in floats) + _TINY
    squared = sum(ops.sum(ops.square(each)) for each in floats) + _TINY
    sparsity, size = absolute / ops.sqrt(squared), squared / absolute
    return sparsity + ops.stop_gradient(_SECOND_TERM_SHARE * sparsity / size) * size


@keras.saving.register_keras_serializable("tflpack")
class Compressibility(keras.regularizers.Regularizer):  # type: ignore[misc]
    """The loss of one tensor. Saved models name this class, so its name must stay."""

    def __init__(self, strength: float) -> None:
        self.strength = strength

    def __call__(self, weights: Any) -> Any:
        return self.strength * compressibility([weights])

    def get_config(self) -> dict[str, float]:
        return {"strength": self.strength}


class JointCompressibility(keras.regularizers.Regularizer):  # type: ignore[misc]
    """The loss of several variables together. It is set on the first, and reads the others."""

    def __init__(self, strength: float, others: Sequence[Any]) -> None:
        self.strength, self._others = strength, others

    def __call__(self, weights: Any) -> Any:
        return self.strength * compressibility([weights, *self._others])
