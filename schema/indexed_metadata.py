"""The two metadata entries that count tensors, and so must follow every edit of the graph.

Reading moves their content onto the tensors; writing builds them again from there.
"""

from collections.abc import Callable

import numpy as np

from .errors import TflpackError, about
from .flat_reader import damaged, read_root, too_new
from .flat_writer import write_root
from .graph import Model, ValueTable
from .layouts import Record

COMPRESSION = "COMPRESSION_METADATA"
OFFLINE_PLAN = "OfflineMemoryAllocation"

_PLANNED_ONLINE = -1
_PLAN_HEADER_WORDS = 3  # Version, subgraph, count. The offsets span all subgraphs in order.


def move_to_tensors(model: Model, buffers: list[bytes | None]) -> None:
    # Given twice, TFLM obeys the first compression entry but the last plan.
    compression = [data for name, data in model.metadata if name == COMPRESSION]
    plans = [data for name, data in model.metadata if name == OFFLINE_PLAN]
    model.metadata = [each for each in model.metadata if each[0] not in (COMPRESSION, OFFLINE_PLAN)]
    if compression:
        with about(COMPRESSION):
            _read_value_tables(model, compression[0], buffers)
    if plans:
        with about(OFFLINE_PLAN):
            _read_offline_plan(model, plans[-1])


def from_tensors(model: Model, buffer_index: Callable[[bytes], int]) -> list[tuple[str, bytes]]:
    entries = [
        (OFFLINE_PLAN, _write_offline_plan(model)),
        (COMPRESSION, _write_value_tables(model, buffer_index)),
    ]
    return [(name, data) for name, data in entries if data]


def _read_value_tables(model: Model, data: bytes, buffers: list[bytes | None]) -> None:
    root = read_root(data, "CompressionMetadata")
    if root["schema_version"] > 1:
        raise too_new(f"version {root['schema_version']}")
    subgraphs = root["subgraphs"] or []
    if len(subgraphs) > len(model.subgraphs):
        raise damaged(f"it lists {len(subgraphs)} subgraphs of {len(model.subgraphs)}")
    for graph, listed in zip(model.subgraphs, subgraphs, strict=False):
        for entry in listed["lut_tensors"] or []:
            index, buffer = entry["tensor"], entry["value_buffer"]
            if not 0 <= index < len(graph.tensors) or graph.tensors[index].data is None:
                raise damaged(f"it names tensor {index}, which is not a constant")
            values = buffers[buffer] if buffer < len(buffers) else None
            if values is None:
                raise damaged(f"it names buffer {buffer}, which holds no value table")
            if graph.tensors[index].value_table is not None:
                raise damaged(f"it names tensor {index} twice")
            graph.tensors[index].value_table = ValueTable(entry["index_bitwidth"], values)


def _write_value_tables(model: Model, buffer_index: Callable[[bytes], int]) -> bytes:
    listed: list[list[Record]] = [[] for _ in model.subgraphs]
    for subgraph, index, tensor in model.tensors():
        if table := tensor.value_table:
            fields = {
                "tensor": index,
                "value_buffer": buffer_index(table.values),
                "index_bitwidth": table.index_bits,
            }
            listed[subgraph].append(Record("LutTensor", fields))
    # TFLM refuses an empty list, but accepts a short list of subgraphs.
    while listed and not listed[-1]:
        listed.pop()
    if not listed:
        return b""
    subgraphs = [Record("CompressedSubgraph", {"lut_tensors": entries}) for entries in listed]
    return write_root(Record("CompressionMetadata", {"subgraphs": subgraphs}))


def _read_offline_plan(model: Model, data: bytes) -> None:
    words = np.frombuffer(data, "<i4", len(data) // 4).tolist()
    tensors = [tensor for _, _, tensor in model.tensors()]
    if len(words) < _PLAN_HEADER_WORDS + len(tensors) or words[2] != len(tensors):
        raise TflpackError(
            f"it does not hold one offset for each of the {len(tensors)} tensors, so TFLM refuses "
            "this model. Start from the model as it was before its graph was edited."
        )
    model.offline_plan_header = (words[0], words[1])
    for tensor, offset in zip(tensors, words[_PLAN_HEADER_WORDS:], strict=False):
        if offset < _PLANNED_ONLINE:
            raise damaged(f"it holds the offset {offset}")
        tensor.offline_offset = None if offset == _PLANNED_ONLINE else offset


def _write_offline_plan(model: Model) -> bytes:
    planned = [tensor.offline_offset for _, _, tensor in model.tensors()]
    if model.offline_plan_header is None and all(offset is None for offset in planned):
        return b""
    offsets = [_PLANNED_ONLINE if offset is None else offset for offset in planned]
    header = model.offline_plan_header or (1, 0)
    return np.array([*header, len(offsets), *offsets], "<i4").tobytes()


def drop_offline_plan(model: Model) -> None:
    model.offline_plan_header = None
    for _, _, tensor in model.tensors():
        tensor.offline_offset = None
