"""What the user asked of `compress`, checked once."""

from dataclasses import dataclass, field

from ..schema.containers import CONTAINERS
from ..schema.encoding import STOCK_CODECS
from ..schema.errors import TflpackError, unknown_name
from ..schema.files import FilePath
from ..schema.graph import Model, Tensor
from ..schema.spec import Spec
from ..targets.obstacles import container_obstacle
from .budgets import Budgets
from .codecs import CODECS
from .device import Device
from .eligibility import Obstacle, find_obstacles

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
    smallest: bool = False
    device: Device = field(default_factory=Device.named)
    budgets: Budgets = field(default_factory=Budgets)
    map_data: FilePath | None = None  # Labelled samples to measure a performance map on.

    def __post_init__(self) -> None:
        if self.container not in CONTAINERS:
            raise unknown_name("container", self.container, CONTAINERS)
        if reason := container_obstacle(self.device.target, self.container):
            other = next(name for name in CONTAINERS if name != self.container)
            raise TflpackError(f"{reason.rstrip('.')}. Use --container {other}.")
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
    def weighs_ram(self) -> bool:
        """Whether the default rule on the arena is tried first. Naming a codec asks for its use."""
        chosen = self.smallest or self.spec is not None or self.codec is not None
        return not chosen and self.budgets.arena_bytes is None

    @property
    def allows_zero_stride(self) -> bool:
        """The metadata container has no stride field: TFLM derives it from the table's size."""
        return self.zero_stride and self.container == "decode"

    def obstacles(self, model: Model) -> dict[Tensor, Obstacle]:
        return find_obstacles(model, self.container, self.device.target)

    def bins_per_channel(self, weights: Tensor) -> bool:
        """Where each channel must have its own table anyway, it may as well suit the channel."""
        channelled = weights.quantization is not None and weights.quantization.scale.size > 1
        return channelled and self.codecs == ["lut"] and not self.allows_zero_stride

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


def default_container(device: Device) -> str:
    usable = (name for name in CONTAINERS if not container_obstacle(device.target, name))
    return next(usable, CONTAINERS[0])
