"""Builds the C code. Everything else about the package is in pyproject.toml.

Each folder that holds a `native.h` becomes one cffi module, `<folder>._native`, made of the
folder's C files. Python sees what `native.h` declares, and what the headers it includes
with quotes declare.
"""

import re
import sys
from pathlib import Path

from cffi import FFI
from setuptools import Extension, setup
from setuptools.command.build_py import build_py

SOURCE_FOLDERS = ("runtime", "converter")
GENERATED = Path("build", "cffi")


def declarations(header: Path) -> str:
    """Return a header as cffi reads it: local includes inlined, no preprocessor lines."""
    text = re.sub(r"#ifdef __cplusplus.*?#endif", "", header.read_text(), flags=re.DOTALL)
    included = [declarations(header.parent / name) for name in re.findall(r'#include "(.+)"', text)]
    return "\n".join([*included, re.sub(r"^#.*$", "", text, flags=re.MULTILINE)])


def extension(header: Path) -> Extension:
    folder = header.parent
    name = ".".join(["tflpack", *folder.parts, "_native"])
    ffi = FFI()
    ffi.cdef(declarations(header))
    ffi.set_source(name, '#include "native.h"')
    GENERATED.mkdir(parents=True, exist_ok=True)
    glue = GENERATED / f"{name}.c"
    ffi.emit_c_code(str(glue))
    return Extension(
        name,
        sources=[path.as_posix() for path in [glue, *sorted(folder.glob("*.c"))]],
        depends=[path.as_posix() for path in sorted(folder.glob("*.h"))],
        include_dirs=[folder.as_posix()],
        # Fused multiply-adds would make float results depend on the host.
        extra_compile_args=[] if sys.platform == "win32" else ["-O3", "-g0", "-ffp-contract=off"],
        py_limited_api=True,
    )


class BuildWithoutThisScript(build_py):
    """The repository root is the package, so this file would be installed with it."""

    def find_package_modules(self, package: str, package_dir: str) -> list[tuple[str, str, str]]:
        modules = super().find_package_modules(package, package_dir)
        return [module for module in modules if module[:2] != ("tflpack", "setup")]


headers = sorted(h for folder in SOURCE_FOLDERS for h in Path(folder).rglob("native.h"))
setup(
    ext_modules=[extension(header) for header in headers],
    cmdclass={"build_py": BuildWithoutThisScript},
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
