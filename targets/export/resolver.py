"""How each operator of a model gets into TFLM's MicroMutableOpResolver."""

from ...runtime.arena.planner import resource_key
from ...runtime.arena.reference import reference_kernel
from ...schema.containers import DECODE_OPERATOR, OWN_DECODE_OPERATOR
from ...schema.direct_layers import DIRECT_OPERATOR
from ...schema.graph import Model
from .c_text import quoted
from .image import BIND_OPERATOR

# Our custom operators. sources/<kernel>.cc defines <kernel>_prepare and <kernel>_invoke, and
# runtime/arena/custom_kernels.py holds whatever the kernel takes from the arena.
OWN_KERNELS = {
    OWN_DECODE_OPERATOR: "tflpack_decode_op",
    DIRECT_OPERATOR: "tflpack_cer_layer_op",
    BIND_OPERATOR: "tflpack_bind_op",
}

# The resolver's methods that are not "Add" and the operator's name in camel case.
_IRREGULAR_METHODS = {
    "BATCH_MATMUL": "AddBatchMatMul",
    "CUMSUM": "AddCumSum",
    "PADV2": "AddPadV2",
    "UNIDIRECTIONAL_SEQUENCE_LSTM": "AddUnidirectionalSequenceLSTM",
    "TFLite_Detection_PostProcess": "AddDetectionPostprocess",
    "ethos-u": "AddEthosU",
    DECODE_OPERATOR: "AddDecode",
}
_SIGNAL_PREFIX = "Signal"
_NEEDS_COMPRESSION = """
// Without it, kernels take the packed indices for weights and report no error.
#ifndef USE_TFLM_COMPRESSION
#error "This model is in the metadata container. Build TFLM with USE_TFLM_COMPRESSION."
#endif
"""
# The first esp-tflite-micro with TFLM_DECODE.
_ESP_WITH_DECODE = ">=1.3.5"


class Resolver:
    def __init__(self, model: Model, own_decoder: bool) -> None:
        operators = [operator for graph in model.subgraphs for operator in graph.operators]
        used = {operator.name: operator for operator in operators}
        own = dict(OWN_KERNELS)
        if own_decoder:
            own[DECODE_OPERATOR] = own[OWN_DECODE_OPERATOR]
        self.operators = sorted(used)
        self._own = {name: own[name] for name in self.operators if name in own}
        self._methods = {
            name: _add_method(name)
            for name, operator in used.items()
            if name not in own and reference_kernel(operator)
        }
        self._variables = {resource_key(op) for op in operators if op.kind == "VAR_HANDLE"}
        self._has_value_tables = any(tensor.value_table for _, _, tensor in model.tensors())
        self.kernels = sorted(set(self._own.values()))
        # Custom operators that the firmware has to bring. The resolver has room for them.
        self.foreign = [name for name in self.operators if name not in self._own | self._methods]

    def fields(self) -> dict[str, object]:
        """Return its part of the templates."""
        stages = (f"tflpack_stage {each}_prepare, {each}_invoke;\n" for each in self.kernels)
        return {
            "operator_count": max(len(self.operators), 1),
            "resource_variables": len(self._variables),
            "requirements": _NEEDS_COMPRESSION if self._has_value_tables else "",
            "kernels": '\n#include "tflpack_kernel.h"\n\n' + "".join(stages) if self._own else "",
            "registrations": "\n".join(map(self._registration, self.operators))
            or "  (void)resolver;",
            "esp_tflm_version": _ESP_WITH_DECODE if DECODE_OPERATOR in self._methods else "*",
        }

    def _registration(self, name: str) -> str:
        if name in self._methods:
            return f"  TF_LITE_ENSURE_STATUS(resolver.{self._methods[name]}());"
        if kernel := self._own.get(name):
            arguments = f"resolver, {quoted(name)}, {kernel}_prepare, {kernel}_invoke"
            return f"  TF_LITE_ENSURE_STATUS(\n      AddKernel({arguments}));"
        return f"  // The caller adds {quoted(name)} with resolver.AddCustom."


def _add_method(name: str) -> str:
    """Return the resolver's method for an operator that TFLM comes with."""
    if name.startswith(_SIGNAL_PREFIX):
        return "Add" + name.removeprefix(_SIGNAL_PREFIX)
    return _IRREGULAR_METHODS.get(name, "Add" + name.title().replace("_", ""))
