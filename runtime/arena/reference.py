"""The backend of TFLM's reference kernels."""

from ...schema.graph import Operator
from .build import Build
from .builtin_kernels import BUILTIN_KERNELS
from .custom_kernels import CUSTOM_KERNELS
from .needs import Kernel, Needs


def reference_kernel(operator: Operator) -> Kernel | None:
    """Return None for an operator that TFLM does not come with."""
    return (CUSTOM_KERNELS if operator.kind == "CUSTOM" else BUILTIN_KERNELS).get(operator.name)


def reference_needs(operator: Operator, build: Build) -> Needs | None:
    kernel = reference_kernel(operator)
    return kernel.needs(operator, build) if kernel else None
