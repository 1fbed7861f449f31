"""Compile the kernel without a GPU: ``python -m irs_torch.kernels.gpu.resources``."""

import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from .kernel import solve_kernel
from .launch import launch_options

_ARGUMENT_TYPES = ["*fp32"] * 2 + ["*fp64"] * 2 + ["*fp32"] * 2 + ["*fp64", "*i32", "*i32", "*fp32"]
_SIZES = ((4, 32, 1), (4, 32, 4), (16, 1024, 8))


def resources(capability: int, antennas: int, elements: int, eve_antennas: int) -> dict[str, int]:
    """Registers per thread, and the bytes of stack that spills would live in."""
    constants = {**launch_options(antennas, elements, eve_antennas), "HISTORY": False}
    options = {name: constants.pop(name) for name in ("num_warps", "enable_fp_fusion")}
    kinds = [*_ARGUMENT_TYPES, "fp32", "i32", *["constexpr"] * len(constants)]
    source = ASTSource(
        solve_kernel, dict(zip(solve_kernel.arg_names, kinds, strict=True)), constants
    )
    binary = triton.compile(source, GPUTarget("cuda", capability, 32), options)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "kernel.cubin"
        path.write_bytes(binary.asm["cubin"])
        command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", str(path)]
        usage = dict(re.findall(r"(\w+):(\d+)", subprocess.check_output(command, text=True)))
    return {
        "sm": capability, "N": antennas, "L": elements, "M": eve_antennas,
        "warps": options["num_warps"],
        "registers": int(usage["REG"]), "spill_bytes": int(usage["STACK"]) + int(usage["LOCAL"]),
    }  # fmt: skip


if __name__ == "__main__":
    for sizes in _SIZES:
        for capability in (80, 90):
            sys.stdout.write(json.dumps(resources(capability, *sizes)) + "\n")
