"""What this machine's processor can do, as LLVM names it."""

from contextlib import suppress

from llvmlite import binding


def _features() -> str:
    with suppress(RuntimeError):  # on a platform where it cannot tell
        return binding.get_host_cpu_features().flatten()
    return ""


PROCESSOR = binding.get_host_cpu_name()
FEATURES = _features()  # such as "+avx2,-avx512f"
VECTOR_BYTES = 64 if "+avx512f" in FEATURES.split(",") else 32  # LLVM splits a vector that a processor cannot hold
