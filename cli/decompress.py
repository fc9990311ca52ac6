"""`tflpack decompress`."""

from .options import JsonFlag, ModelArgument, OutputModel
from .output import print_json, print_line, print_warnings


def decompress(model: ModelArgument, output: OutputModel, json: JsonFlag = False) -> None:
    """Turn a compressed model back into a plain one that LiteRT loads."""
    from ..converter.decompress import decompress as run

    result = run(model, output)
    print_warnings(result.warnings)
    if json:
        print_json(result)
    else:
        print_line(
            f"{output}: {result.input_bytes:,} -> {result.output_bytes:,} bytes, "
            f"{result.decoded_tensors} tensors decoded."
        )
