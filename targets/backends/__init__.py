"""Kernel libraries, as their sources describe them. None but the reference one was run."""

from . import cmsis_nn, esp_nn, xtensa
from .library import Library

LIBRARIES = {
    "reference": Library("TFLM's reference kernels", "generic32"),
    "cmsis-nn": cmsis_nn.DSP,
    "cmsis-nn-mve": cmsis_nn.MVE,
    "cmsis-nn-arduino": cmsis_nn.ARDUINO,
    "esp-nn": esp_nn.PORTABLE,
    "esp-nn-s3": esp_nn.S3,
    "hifi-mini": xtensa.HIFI_MINI,
    "hifi4": xtensa.HIFI4,
    "hifi5": xtensa.HIFI5,
    "vision-p6": xtensa.VISION_P6,
}

__all__ = ["LIBRARIES", "Library"]
