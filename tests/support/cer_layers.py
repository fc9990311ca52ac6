"""Direct layers: made-up and real ones, and their form as jobs for the firmware test programs."""

import struct
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from support import decoder_programs as programs
from support import needs
from support.decoder_cases import encode, thinned
from support.graphs import activation, constant, model, operator
from support.layers import bell, few_values, single
from tflpack.runtime.batch import evaluate
from tflpack.runtime.direct_layer import layer_fields
from tflpack.schema import cer, containers
from tflpack.schema.direct_layers import direct_weights
from tflpack.schema.graph import Operator, Tensor
from tflpack.schema.source import graph_of, load
from tflpack.schema.writer import write_model
from tflpack.targets.decode_costs import DIRECT_LAYER

_RECORD_FIELDS = (
    *("rows", "columns", "images", "height", "width", "stride_down", "stride_across", "type"),
    *("per_row", "input_zero_point", "weight_zero_point", "output_zero_point", "lowest", "highest"),
)


def sparse_weights(rng, shape, share=0.2, distinct=6, common=0):
    return thinned(rng, few_values(rng, np.int8, shape, distinct), share, common)


def layer(rng, weights, lead=(1,), *, per_channel=True, bias=True, zero_point=0, gain=1, **options):
    """Return a convolution if `lead` is (images, height, width), and else a dense layer."""
    rows, columns = weights.shape
    scales = rng.uniform(0.01, 0.02, rows if per_channel else 1).astype(np.float32)
    source = activation((*lead, columns), np.int8, 0.05, rng.integers(-128, 128), "input")
    spread = np.sqrt(np.square(weights - float(zero_point)).sum() / rows) + 1
    kind, table = "FULLY_CONNECTED", "FullyConnectedOptions"
    if len(lead) == 3:
        kind, table, weights = "CONV_2D", "Conv2DOptions", weights[:, None, None]
        options = {"stride_h": 1, "stride_w": 1, **options}
        lead = lead[0], -(-lead[1] // options["stride_h"]), -(-lead[2] // options["stride_w"])
    # Without gain, few outputs saturate.
    output = activation((*lead, rows), np.int8, 0.002 * spread / gain, rng.integers(-40, 40))
    inputs = [source, constant(weights, scales, zero_point, name="weights")]
    if bias:
        inputs.append(constant(bell(rng, rows, 30 * spread / gain, np.int32), 0.05 * scales))
    return operator(kind, inputs, [output], table, **options)


def random_layer(seed):
    """Between them, the first 24 take every path of the kernel."""
    rng = np.random.default_rng(seed)
    shape = rng.integers(2, 24), rng.integers(*[(1, 65), (65, 257), (257, 700)][seed % 3])
    common = rng.choice([0, 0, rng.integers(-128, 128)])
    weights = sparse_weights(
        rng, shape, rng.choice([0.03, 0.2, 0.9]), rng.choice([2, 9, 200]), common
    )
    if seed % 12 == 2:
        weights[0] = 7  # A group too long for one byte.
    gain = rng.choice([1, 1, 1, 10, 1e5])
    if seed % 12 == 7:  # Sums so small that a factor above 1 does not saturate them all.
        weights, gain = np.eye(*shape, dtype=np.int8), 12
    lead, options = (rng.choice([1, 1, 3, 6]),), {}
    if seed // 2 % 2:
        lead = rng.integers(1, 3), *rng.integers(1, 5, 2)
        options = dict(zip(("stride_h", "stride_w"), rng.integers(1, 3, 2).tolist(), strict=True))
        options["padding"] = int(rng.integers(2))
    return layer(
        rng,
        weights,
        tuple(map(int, lead)),
        per_channel=rng.random() < 0.6,
        bias=rng.random() < 0.8,
        gain=gain,
        fused_activation_function=int(rng.integers(4)),
        **options,
    )


def stored(plain, codec):
    """Return a copy in which every layer that can be is direct."""
    graph = plain.copy()
    weights = [tensor for tensor in direct_weights(graph) if tensor.data]
    containers.place(graph, {tensor: encode(tensor, codec) for tensor in weights}, "decode")
    return graph


def stored_file(plain, codec):
    return write_model(stored(plain, codec))


def pruned(weights, share, step=1):
    """Keep the largest `share` of the weights, rounded to multiples of `step`."""
    sizes = np.abs(weights.astype(int))
    kept = sizes > np.quantile(sizes, 1 - share)
    return (np.clip(np.round(weights / step) * step, -127, 127) * kept).astype(np.int8)


@dataclass(frozen=True)
class Job:
    """To decoder_programs, this is an encoding and `expected` is its tensor."""

    direct: Operator
    stream: bytes
    ancillary: bytes
    expected: Tensor  # From the emulator's kernel for the ordinary layer.
    label: str = ""
    codec = DIRECT_LAYER
    workspace_bytes = 0

    def instructions(self, isa):
        """Return those of one run, and those of the check before the first."""
        no_images = replace(self, ancillary=self.ancillary[:4] + b"\0" + self.ancillary[5:])
        both, check = (
            programs.emulate(job, self.expected, isa, count=True) for job in (self, no_images)
        )
        assert (both.status, both.output) == (0, self.expected.data)
        return both.instructions - check.instructions, check.instructions


def job_of(ordinary, codec):
    plain, source = single(ordinary), ordinary.inputs[0]
    [direct] = stored(plain, codec).subgraphs[0].operators
    fields, bias = layer_fields(direct), ordinary.input(2)
    rows = fields["rows"]
    values = np.random.default_rng(rows).integers(-128, 128, source.shape, np.int8)
    parts = (
        struct.pack("<2H7B5b", *(fields[name] for name in _RECORD_FIELDS)),
        np.resize(fields["multipliers"], rows).tobytes(),
        bias.data if bias else bytes(4 * rows),
        np.resize(fields["shifts"], rows).tobytes(),
        values.tobytes(),
    )
    [expected] = evaluate(plain, {source: values[None]}, ordinary.outputs)
    return Job(direct, direct.inputs[1].data, b"".join(parts), constant(expected))


@cache
def synthetic_jobs(count):
    return [job_of(random_layer(seed), cer.CODECS[seed // 4 % 2]) for seed in range(count)]


def real_jobs():
    """Pruned layers of the shared models, on which no cost is fitted."""
    for name, shape in (
        ("ad_autoencoder_int8", (128, 640)),
        ("ad_autoencoder_int8", (128, 128)),
        ("kws_dscnn_int8", (12, 64)),
        ("person_detect", (128, 1, 1, 64)),
    ):
        main = graph_of(load(needs.shared_model(name))).subgraphs[0]
        found = next(op for op in main.operators if op.input(1) and op.inputs[1].shape == shape)
        for codec, step in zip(cer.CODECS, (16, 4), strict=True):
            data = pruned(found.inputs[1].values(), 0.15, step).tobytes()
            inputs = [found.inputs[0], replace(found.inputs[1], data=data), found.inputs[2]]
            job = job_of(replace(found, inputs=inputs), codec)
            yield replace(job, label=f"{name} {shape[0]}x{shape[-1]}, {codec}, step {step}")


def side_by_side(layers):
    return model(layers, [op.inputs[0] for op in layers], [op.outputs[0] for op in layers])
