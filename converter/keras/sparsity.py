"""Training for sparsity. Keras is imported only when these are called."""

import math
from types import ModuleType
from typing import Any

from ...schema.errors import TflpackError
from ..extras import missing_extra


def compressibility_regularizer(strength: float) -> Any:
    """Return a Keras regularizer, for a layer's `kernel_regularizer`, that favours few weights.

    It drives most weights close to zero and leaves the rest alike in size.
    """
    return _regularizers().Compressibility(_checked("strength", strength))


def add_compressibility_loss(model: Any, *, task_loss: float, ratio: float = 1.0) -> float:
    """Regularize all of a trained Keras model's kernels as one vector. Compile it afterwards.

    The strength, which is returned, makes the loss start at `ratio` times `task_loss`, the
    model's own loss on validation data. It is not saved with the model.
    """
    regularizers = _regularizers()
    kernels = [variable for variable in model.trainable_weights if len(variable.shape) >= 2]
    # A variable has one regularizer, so the loss rides on a kernel that has none, or has this.
    free = (type(None), regularizers.JointCompressibility)
    carrier = next((each for each in kernels if isinstance(each.regularizer, free)), None)
    if carrier is None:
        raise TflpackError(
            "the model has no trainable kernel without a regularizer. Build the model, and leave "
            "one kernel_regularizer out."
        )
    target = _checked("ratio", ratio) * _checked("task_loss", task_loss)
    strength = target / float(regularizers.compressibility(kernels))
    others = [each for each in kernels if each is not carrier]
    carrier.regularizer = regularizers.JointCompressibility(strength, others)
    return strength


def _regularizers() -> ModuleType:
    try:
        from . import regularizer
    except ImportError:
        raise missing_extra("tensorflow") from None
    return regularizer


def _checked(name: str, value: float) -> float:
    if not 0 <= value < math.inf:
        raise TflpackError(f"{name} is {value}. Give a finite number, 0 or more.")
    return float(value)
