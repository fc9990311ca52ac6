"""The text of every exported file."""

import re
from collections.abc import Iterable, Iterator, Mapping
from importlib.resources import files

from ...runtime import decoders
from ...schema.c_array import format_c_array
from ...schema.graph import Subgraph, Tensor
from .c_text import quoted

_HERE = files(__package__)
_TEMPLATES = {
    "{name}_model.h": "model.h",
    "{name}_model.c": "model.c",
    "{name}_operators.h": "operators.h",
    "{name}_operators.cc": "operators.cc",
    "example/main.cc": "example.cc",
    "CMakeLists.txt": "CMakeLists.txt",
    "idf_component.yml": "idf_component.yml",
}
_INCLUDE = re.compile(r'^#include "(tflpack_\w+\.h)"', re.MULTILINE)
# A function that is declared or defined with external linkage.
_EXTERNAL = re.compile(r"^(?!static|typedef|TFLPACK_)\w[\w *]*?\b(tflpack_\w+)\(", re.MULTILINE)


def project_files(
    name: str,
    model: bytes,
    codecs: Iterable[str],
    kernels: Iterable[str],
    fields: Mapping[str, object],
) -> dict[str, bytes]:
    """`fields` fill the templates' @marks@."""
    library = _with_headers(
        "tflpack_weights.c",
        *(f"{decoders.c_name(codec)}.c" for codec in codecs),
        *(f"{kernel}.cc" for kernel in kernels),
    )
    sources = [f"{name}_data.c", f"{name}_model.c", f"{name}_operators.cc", *sorted(library)]
    marks = {
        **fields,
        "name": name,
        "NAME": name.upper(),
        "c_sources": " ".join(source for source in sources if source.endswith(".c")),
        "cxx_sources": " ".join(source for source in sources if source.endswith(".cc")),
    }
    texts = {path.format(name=name): _filled(form, marks) for path, form in _TEMPLATES.items()}
    # Each model has its own copy of the library, so two models link into one firmware even if
    # different releases exported them.
    externals = {symbol for text in library.values() for symbol in _EXTERNAL.findall(text)}
    symbols = re.compile(rf"\b({'|'.join(sorted(externals))})\b(?!\.)")
    texts = {path: symbols.sub(rf"{name}_\1", text) for path, text in (texts | library).items()}
    texts[f"{name}_data.c"] = format_c_array(model, f"{name}_tflite")
    return {path: texts[path].encode() for path in sorted(texts)}


def interface_comment(main: Subgraph) -> str:
    return "\n".join([*_described("input", main.inputs), *_described("output", main.outputs)])


def _described(role: str, tensors: list[Tensor]) -> Iterator[str]:
    for index, tensor in enumerate(tensors):
        line = f" * {role} {index}: {tensor.type.name.lower()} {list(tensor.shape)}"
        if (q := tensor.quantization) and tensor.is_quantized:
            line += f", scale {q.scale[0]:.9g}, zero point {q.zero_point[0]}"
        yield f"{line}, {quoted(tensor.name)}" if tensor.name else line


def _filled(template: str, marks: Mapping[str, object]) -> str:
    text = (_HERE / "templates" / f"{template}.in").read_text("utf-8")
    return re.sub(r"@(\w+)@", lambda mark: str(marks[mark[1]]), text)


def _with_headers(*sources: str) -> dict[str, str]:
    """Read library files, all that they include, and the C files of those headers."""
    texts: dict[str, str] = {}
    pending = list(sources)
    while pending:
        if (source := pending.pop()) not in texts:
            ours = _HERE / "sources" / source
            texts[source] = (ours if ours.is_file() else files(decoders) / source).read_text(
                "utf-8"
            )
            pending += _INCLUDE.findall(texts[source])
            if (files(decoders) / (body := source.replace(".h", ".c"))).is_file():
                pending.append(body)
    return texts
