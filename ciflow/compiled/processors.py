"""The processor levels that a wheel carries code for, and those that this machine has."""

import platform
from typing import NamedTuple

_V2 = {"cx16", "popcnt", "sahf", "sse3", "sse4.1", "sse4.2", "ssse3"}
_V3 = _V2 | {"avx", "avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe", "xsave"}
_V4 = _V3 | {"avx512bw", "avx512cd", "avx512dq", "avx512f", "avx512vl"}
_X86 = {"x86-64-v4": _V4, "x86-64-v3": _V3, "x86-64-v2": _V2}
_ARM: dict[str, set[str]] = {"generic": set()}
ARCHITECTURE = platform.machine().lower()
# By LLVM's names, the best first, each with the features that it needs.
LEVELS = {"x86_64": _X86, "amd64": _X86, "aarch64": _ARM, "arm64": _ARM}.get(ARCHITECTURE, {})


class Processor(NamedTuple):
    """What LLVM compiles for. A level's name implies its features."""

    name: str
    features: str = ""  # As "+avx2,-avx512f".


def runnable_on(processor: Processor) -> list[Processor]:
    """Those whose code it can run, the best first."""
    features = {each[1:] for each in processor.features.split(",") if each.startswith("+")}
    levels = [Processor(name) for name, needed in LEVELS.items() if needed <= features]
    return [processor, *levels]
