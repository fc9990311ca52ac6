"""Make a .tflite model fit a microcontroller, and check it before flashing.

The names in `__all__` are the public API. The sub-packages are internal and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .converter.budgets import BudgetError
    from .converter.compress import compress
    from .converter.decompress import DecompressResult, decompress
    from .converter.exploration import explore
    from .converter.inspection import Inspection, inspect
    from .converter.keras.sparsity import add_compressibility_loss, compressibility_regularizer
    from .converter.nnr.decode import NnrDecodeResult, decode_nnr
    from .converter.nnr.encode import NnrEncodeResult, encode_nnr
    from .converter.report import CompressResult
    from .runtime.interpreter import Interpreter
    from .schema.errors import TflpackError
    from .schema.source import load
    from .targets.calibration.calibrating import Calibration, calibrate
    from .targets.estimation import Estimate, estimate
    from .targets.export import Export, export
    from .targets.verification import Verification, verify

# Imported on first use, so that `tflpack --help` does not wait for NumPy.
_HOMES = {
    "BudgetError": "converter.budgets",
    "CompressResult": "converter.report",
    "DecompressResult": "converter.decompress",
    "Inspection": "converter.inspection",
    "compress": "converter.compress",
    "decompress": "converter.decompress",
    "explore": "converter.exploration",
    "inspect": "converter.inspection",
    "add_compressibility_loss": "converter.keras.sparsity",
    "compressibility_regularizer": "converter.keras.sparsity",
    "NnrDecodeResult": "converter.nnr.decode",
    "decode_nnr": "converter.nnr.decode",
    "NnrEncodeResult": "converter.nnr.encode",
    "encode_nnr": "converter.nnr.encode",
    "Interpreter": "runtime.interpreter",
    "TflpackError": "schema.errors",
    "load": "schema.source",
    "Calibration": "targets.calibration.calibrating",
    "calibrate": "targets.calibration.calibrating",
    "Estimate": "targets.estimation",
    "estimate": "targets.estimation",
    "Export": "targets.export",
    "export": "targets.export",
    "Verification": "targets.verification",
    "verify": "targets.verification",
}

__all__ = [
    "BudgetError",
    "Calibration",
    "CompressResult",
    "DecompressResult",
    "Estimate",
    "Export",
    "Inspection",
    "Interpreter",
    "NnrDecodeResult",
    "NnrEncodeResult",
    "TflpackError",
    "Verification",
    "add_compressibility_loss",
    "calibrate",
    "compress",
    "compressibility_regularizer",
    "decode_nnr",
    "decompress",
    "encode_nnr",
    "estimate",
    "explore",
    "export",
    "inspect",
    "load",
    "verify",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
