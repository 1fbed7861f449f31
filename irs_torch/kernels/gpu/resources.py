"""Compile the kernels without a GPU: ``python -m irs_torch.kernels.gpu.resources``."""

import itertools
import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource
from triton.runtime.jit import mangle_type

from ...outcome import StopRule
from ...scenario import Scenario
from .kernel import solve_kernel
from .launch import COMPILER_OPTIONS, prepare_launch

CAPABILITIES = (75, 80, 89, 90)


def compiled(capability: int, quasi_newton: bool, scenario: Scenario) -> Any:
    """The kernel that `solve` would launch on a GPU of that compute capability."""
    _, arguments, _ = prepare_launch(
        scenario.sample(1, 0)[:], 0, StopRule(0, 0, False), quasi_newton
    )
    *values, layout = arguments
    kinds = [mangle_type(value, specialize=False) for value in values]
    signature = dict(zip(solve_kernel.arg_names, [*kinds, "constexpr"], strict=True))
    source = ASTSource(solve_kernel, signature, {"S": layout})
    return triton.compile(source, GPUTarget("cuda", capability, 32), COMPILER_OPTIONS)


def resources(kernel: Any) -> dict[str, int]:
    """Registers per thread, and the bytes of stack that spills would live in."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "kernel.cubin"
        path.write_bytes(kernel.asm["cubin"])
        command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", str(path)]
        usage = dict(re.findall(r"(\w+):(\d+)", subprocess.check_output(command, text=True)))
    return {
        "registers": int(usage["REG"]),
        "spill_bytes": int(usage["STACK"]) + int(usage["LOCAL"]),
    }


if __name__ == "__main__":
    for quasi_newton, eve_antennas, capability in itertools.product(
        (False, True), (1, 4), CAPABILITIES
    ):
        found = resources(compiled(capability, quasi_newton, Scenario(eve_antennas=eve_antennas)))
        row = {"quasi_newton": quasi_newton, "M": eve_antennas, "sm": capability}
        sys.stdout.write(json.dumps(row | found) + "\n")
