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

from ...model.scenario import Scenario
from .kernel import solve_kernel
from .launch import COMPILER_OPTIONS
from .layout import Layout, layout_for
from .network import network_kernel
from .unrolled.backward import layers_backward_kernel
from .unrolled.forward import layers_kernel

CAPABILITIES = (75, 80, 89, 90)
_ENTRY_POINTS = {
    "alternating": solve_kernel,
    "quasi-newton": solve_kernel,
    "layers": layers_kernel,
    "layers-backward": layers_backward_kernel,
    "network": network_kernel,
}
_OTHER_KINDS = {"iterations": "*i64", "status": "*i64", "tol": "fp32"}


def compiled(capability: int, name: str, scenario: Scenario) -> Any:
    """The kernel that would be launched on a GPU of that compute capability."""
    kernel, problem = _ENTRY_POINTS[name], scenario.sample(0)
    layout = layout_for(name, problem.antennas, problem.elements, problem.eve_antennas)
    *names, _ = kernel.arg_names
    pointers = names[: names.index("shared")]
    signature = {each: "*fp32" if each in pointers else "i32" for each in names}
    signature |= {each: kind for each, kind in _OTHER_KINDS.items() if each in names}
    constants = {"S": Layout._make(map(triton.language.constexpr, layout))}
    source = ASTSource(kernel, signature | {"S": "constexpr"}, constants)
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
    for name, eve_antennas, capability in itertools.product(_ENTRY_POINTS, (1, 4), CAPABILITIES):
        found = resources(compiled(capability, name, Scenario(eve_antennas=eve_antennas)))
        row = {"kernel": name, "M": eve_antennas, "sm": capability}
        sys.stdout.write(json.dumps(row | found) + "\n")
