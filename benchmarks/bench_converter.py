"""Lossless sizes beside xz and upstream, and conversion time beside upstream's converter."""

import lzma
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import upstream
from measure import TFLPACK, print_table, shared, time_process

import tflpack
from tflpack.schema.reader import read_model
from tflpack.schema.writer import write_model


def xz_bytes(data: bytes) -> int:
    return len(lzma.compress(data, preset=9 | lzma.PRESET_EXTREME))


def lossless_rows() -> Iterator[tuple[object, ...]]:
    for path in sorted(shared("models").glob("*.tflite")):
        data = path.read_bytes()
        sizes = [
            tflpack.compress(data, **options).output_bytes
            for options in ({}, {"smallest": True}, {"smallest": True, "runtime": "tflpack"})
        ]
        yield path.stem, len(data), *sizes, xz_bytes(data)


def binned_rows() -> Iterator[tuple[object, ...]]:
    binned = shared("upstream/kws_binned.tflite")
    for container in ("decode", "metadata"):
        spec = shared(f"upstream/kws_{container}_spec.yaml")
        yield (
            container,
            binned.stat().st_size,
            shared(f"upstream/kws_{container}.tflite").stat().st_size,
            tflpack.compress(binned, container=container, spec=spec).output_bytes,
            tflpack.compress(binned, container=container, smallest=True).output_bytes,
        )


def speed_rows(folder: Path) -> Iterator[tuple[object, ...]]:
    model = read_model(shared("models/mobilenet_v2_int8.tflite").read_bytes())
    weights = upstream.layer_weights(model)
    for tensor in weights.values():
        upstream.round_to_grid(tensor, bits=4)
    binned, spec, output = folder / "binned.tflite", folder / "spec.yaml", folder / "out.tflite"
    binned.write_bytes(write_model(model))
    upstream.write_spec(spec, weights, bits=4)
    files = ("--input", binned, "--output", output)
    baseline = None
    for name, command in [
        ("upstream", (*upstream.CONVERTER, *files, "--spec", spec)),
        ("tflpack, same spec", (*TFLPACK, "compress", *files, "--spec", spec)),
        ("tflpack, no spec, --smallest", (*TFLPACK, "compress", *files, "--smallest")),
    ]:
        run = time_process(*command)
        baseline = baseline or run.seconds
        speed = f"{baseline / run.seconds:.1f}x"
        yield name, f"{run.seconds:.2f}", speed, round(run.peak_megabytes), output.stat().st_size


def main() -> None:
    columns = ("Model", "Input", "Default", "`--smallest`", "and `--runtime tflpack`", "xz -9e")
    print_table("Lossless file bytes", columns, lossless_rows())
    columns = ("Container", "Input", "Upstream", "tflpack, same spec", "tflpack, `--smallest`")
    print_table("kws_binned, file bytes", columns, binned_rows())
    with TemporaryDirectory() as folder:
        columns = ("Converter", "Seconds", "Speed", "Peak MB", "Output bytes")
        print_table("mobilenet_v2 binned to 4 bits", columns, speed_rows(Path(folder)))


if __name__ == "__main__":
    main()
