"""Fraunhofer HHI's DeepCABAC coder, set up to give the working draft's payloads."""

import numpy as np

from support import needs

# With a codebook size of 1 it leaves out the final standard's choice of context settings.
_DRAFT_SYNTAX = (1, 0)


def coder():
    return needs.module("nncodec.extensions.deepCABAC", "--no-deps nncodec==2.1.3")


def _no_history():
    return coder().HdspMode.AlwaysOff, np.zeros(2, np.int8)


def encode(values, unary_length, dq_flag=0, qp=None, density=2):
    """A `dq_flag` of None gives a codebook payload, and a `qp` gives a FLOAT32 one."""
    encoder = coder().Encoder()
    if qp is not None:
        encoder.iae_v(6 + density, qp)
    if dq_flag is not None:
        encoder.uae_v(1, dq_flag)
    encoder.initCtxModels(unary_length, 0)
    values, no_rows = np.array(values, np.int32), np.zeros(1, np.int32)
    encoder.encodeLayer(values, dq_flag or 0, 0, 0, 0, 0, no_rows, *_no_history(), *_DRAFT_SYNTAX)
    return encoder.finish().tobytes()


def decode(payload, count, unary_length):
    """Decode an INT32 payload, which must be sound: this decoder checks no bounds."""
    decoder = coder().Decoder()
    stream = np.frombuffer(payload + bytes(8), np.uint8).copy()
    decoder.setStream(stream)
    dq_flag = decoder.uae_v(1)
    decoder.initCtxModels(unary_length)
    values = np.zeros(count, np.int32)
    decoder.decodeLayer(values, dq_flag, 0, 0, 0, *_no_history(), *_DRAFT_SYNTAX)
    assert decoder.finish() == len(payload)
    return values


def quantize(weights, dq_flag, qp, density=2):
    """Return the integers that its quantizer picks, and the floats that it makes of them."""
    encoder = coder().Encoder()
    encoder.initCtxModels(10, 0)
    values, restored = np.zeros(weights.shape, np.int32), np.zeros_like(weights)
    assert encoder.quantLayer(weights, values, dq_flag, density, qp, 0.0, 10, 0, 0) == qp
    coder().Decoder().dequantLayer(restored, values, density, qp, 0)
    return values, restored
