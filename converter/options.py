"""What the user asked of the lossless stages, checked once."""

from dataclasses import dataclass

from ..schema.containers import CONTAINERS
from ..schema.encoding import STOCK_CODECS
from ..schema.errors import TflpackError, unknown_name
from ..schema.spec import Spec
from .codecs import CODECS

RUNTIMES = ("stock", "tflpack")


@dataclass(frozen=True)
class Options:
    container: str = "decode"
    runtime: str | None = None  # Unless given, it is whatever the named codecs need.
    codec: str | None = None
    spec: Spec | None = None
    only: tuple[str, ...] = ()
    exclude: tuple[str, ...] = ()
    keep_names: bool = False
    zero_stride: bool = True

    def __post_init__(self) -> None:
        if self.container not in CONTAINERS:
            raise unknown_name("container", self.container, CONTAINERS)
        if self.runtime not in (None, *RUNTIMES):
            raise unknown_name("runtime", self.runtime, RUNTIMES)
        if self.codec is not None:
            if self.codec not in CODECS:
                raise unknown_name("codec", self.codec, CODECS)
            self.check_allows(self.codec)

    @property
    def codecs(self) -> list[str]:
        """Those that the planner may choose from."""
        if self.codec is not None:
            return [self.codec]
        if self.container == "metadata":
            return ["lut"]
        if self.runtime == "tflpack":
            return [name for name, codec in CODECS.items() if codec.automatic]
        return [name for name in CODECS if name in STOCK_CODECS]

    @property
    def allows_zero_stride(self) -> bool:
        """The metadata container has no stride field: TFLM derives it from the table's size."""
        return self.zero_stride and self.container == "decode"

    def check_allows(self, codec: str) -> None:
        if self.container == "metadata" and codec != "lut":
            raise TflpackError(
                f"the metadata container holds only lut, not {codec}. Use the decode container."
            )
        if self.runtime == "stock" and codec not in STOCK_CODECS:
            raise TflpackError(
                f"stock TFLM has no {codec} decoder. Use --runtime tflpack, or one of "
                f"{', '.join(STOCK_CODECS)}."
            )
