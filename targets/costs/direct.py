"""The work of a direct layer. It runs our portable C on every target, whatever its kernels."""

from ...schema.graph import Operator
from ..cer_work import stream_passes
from ..decode_costs import direct_layer_instructions
from ..macs import operator_macs
from ..profiles import Target
from .decoding import counted_instruction_set
from .work import Work


def direct_work(operator: Operator, target: Target) -> Work:
    instructions = direct_layer_instructions(operator, counted_instruction_set(target))
    work = Work(
        operator_macs(operator),
        ram_written=operator.outputs[0].dense_bytes,
        computing={"cycles.call": 1, "cycles.decode_instruction": instructions},
    )
    for tensor in filter(None, operator.inputs):
        if tensor.is_constant:
            work.flash_read += tensor.dense_bytes
        else:
            work.ram_read += tensor.dense_bytes
    # What overflows the flash cache is fetched again in each pass.
    if (cache := target["memory.cache_bytes"]) and (stream := operator.input(1)):
        work.flash_read += (stream_passes(operator) - 1) * max(0, stream.count - int(cache))
    return work
