"""A build of TFLM, and the sizes of the structures that its allocator keeps in the arena.

The 32-bit build is TFLM 90b983c with TF_LITE_STATIC_MEMORY, 4-byte enums, and 8-byte alignment
for double as on Arm, Xtensa and RISC-V. The 64-bit build is the pinned tflite-micro wheel.
"""

from dataclasses import dataclass

from ...schema.errors import TflpackError
from ...schema.graph import Tensor
from ...schema.tensor_types import TensorType

ALIGNMENT = 16
INT = 4
MAX_BUFFER_BYTES = 2**31 - 1  # TFLM counts elements and offsets in an int.

Size = int | tuple[int, int]  # A pair holds the sizes with 32- and with 64-bit pointers.

# The arena allocator, the greedy planner and the MicroAllocator. The wheel's allocators record.
ALLOCATORS: Size = (36 + 44 + 36, 104 + 72 + 272)
BUILTIN_DATA_ALLOCATOR: Size = (8, 16)
RESOURCE_VARIABLES: Size = (12, 16)
RESOURCE_VARIABLE: Size = (20, 40)
EVAL_TENSOR: Size = (12, 24)
NODE_AND_REGISTRATION: Size = (32, 64)
FULL_TENSOR: Size = (40, 64)  # TfLiteTensor
AFFINE_QUANTIZATION: Size = (12, 24)
COMPRESSED_TENSOR: Size = (8 + 8, 16 + 16)  # CompressionTensorData and LookupTableData
SCRATCH_REQUEST: Size = (12, 16)
ALLOCATION_INFO: Size = (24, 32)
PLANNER_BYTES_PER_BUFFER = 40
SPARE_SCRATCH_REQUESTS = 12

_ELEMENT_BYTES = {kind: max(kind.bits // 8, 1) for kind in TensorType if kind.bits}
_ELEMENT_BYTES[TensorType.RESOURCE] = INT


@dataclass(frozen=True)
class Build:
    pointer: int  # Bytes.
    compression: bool  # USE_TFLM_COMPRESSION

    def sizeof(self, size: Size) -> int:
        return size if isinstance(size, int) else size[self.pointer == 8]


def align_up(size: int, alignment: int = ALIGNMENT) -> int:
    return size + -size % alignment


def int_array_bytes(length: int) -> int:
    return INT * (1 + length)


def element_bytes(tensor: Tensor) -> int:
    """An INT4 element takes a whole byte in the arena."""
    if tensor.type not in _ELEMENT_BYTES:
        raise TflpackError(
            f"TFLM has no {tensor.type.name} tensors. Convert the model without that type."
        )
    return _ELEMENT_BYTES[tensor.type]


def checked_size(size: int) -> int:
    if not 0 <= size <= MAX_BUFFER_BYTES:
        raise TflpackError(
            f"it needs a buffer of {size} bytes, which TFLM cannot allocate. "
            "Convert the model again with small, fixed shapes."
        )
    return size


def scale_count(tensor: Tensor) -> int:
    return tensor.quantization.scale.size if tensor.quantization and tensor.is_quantized else 0
