"""A pretend CUDA device with real values, for tests without a GPU.

    with pretend(free=2**27) as gpu:
        irs.solve(problem.to("cuda:1"), backend="torch")

Tensors stay on the CPU, but their storage is tagged, and they say that they are on cuda:N. Mixing
tagged and plain tensors raises as on CUDA, and so do `.numpy()` and running out of memory.
"""

import collections
import contextlib
import dataclasses
import weakref
from unittest import mock

import torch
import torch._dynamo  # it lists the functions of torch.cuda on import, so before they are patched
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

# These take tensors on any device.
LOOSE = {
    "copy_", "expand_as", "view_as", "reshape_as", "_has_compatible_shallow_copy_type", "__set__",
    "is_same_size", "result_type", "module_load",
}  # fmt: skip
WAITS = {
    "item", "__bool__", "__float__", "__int__", "__index__", "tolist", "nonzero", "equal",
    "masked_select", "linalg_eigh", "allclose", "__format__", "__repr__", "new_tensor",
}  # fmt: skip
INDEXING = {"__getitem__", "__setitem__", "index_put", "index_put_"}


@dataclasses.dataclass
class Gpu:
    free: int  # bytes that the driver reports before any tensor is made
    cached: int = 0  # further bytes that torch holds without using them
    taken: int = 0  # bytes that another process takes without the driver reporting it
    allocated: int = 0
    peak: int = 0
    current: int = 0
    waits: collections.Counter = dataclasses.field(default_factory=collections.Counter)

    def index(self, device):
        """None for the CPU."""
        device = torch.device("cuda", device) if isinstance(device, int) else torch.device(device)
        if device.type != "cuda":
            return None
        return self.current if device.index is None else device.index

    def place(self, tensor, index):
        if isinstance(tensor, Tensor) and tensor.layout == torch.strided and not tensor.is_meta:
            storage = tensor.untyped_storage()
            if index is not None and not hasattr(storage, "pretend_index"):
                self.allocate(storage.nbytes())
                weakref.finalize(storage, self.allocate, -storage.nbytes())
            storage.pretend_index = index
        return tensor

    def allocate(self, size):
        if self.allocated + size > self.free + self.cached - self.taken and size > 0:
            raise torch.OutOfMemoryError("CUDA out of memory")
        self.allocated += size
        self.peak = max(self.peak, self.allocated)

    @contextlib.contextmanager
    def using(self, device):
        before = self.current
        self.current = before if device is None else self.index(device)
        try:
            yield
        finally:
            self.current = before


def tag(tensor):
    try:
        return getattr(tensor.untyped_storage(), "pretend_index", None)
    except (RuntimeError, NotImplementedError):  # it has no storage
        return None


class _Rules(TorchFunctionMode):
    def __init__(self, gpu):
        super().__init__()
        self.gpu = gpu

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(function, "__name__", "")
        if name == "__get__":
            return self.attribute(function, args[0])
        if name in ("_parse_to", "broadcast_tensors"):
            return function(*args, **kwargs)
        if name in ("to", "cpu", "cuda", "type_as"):
            return self.moved(function, name, args, kwargs)
        tensors = [each for each in tree_leaves((args, kwargs)) if isinstance(each, Tensor)]
        tags, index = {tag(each) for each in tensors} - {None}, None
        if kwargs.get("device") is not None:
            if (index := self.gpu.index(kwargs["device"])) is not None:
                kwargs["device"] = "cpu"
                self.gpu.waits["copy"] += name in ("tensor", "as_tensor")
        elif tags and name in ("numpy", "__array__"):
            if not kwargs.get("force"):
                raise TypeError("can't convert cuda:0 device type tensor to numpy")
            self.gpu.waits["numpy"] += 1
            return function(*args, **kwargs).copy()
        elif tags:
            index = self.device_of_result(name, args, tensors, tags)
        result = function(*args, **kwargs)
        for each in tree_leaves(result) if index is not None else ():
            if not any(each is given for given in tensors):
                self.gpu.place(each, index)
        return result

    def attribute(self, getter, tensor):
        name, index = getattr(getter.__self__, "__name__", ""), tag(tensor)
        if index is None:
            return getter(tensor)
        claims = {"device": torch.device("cuda", index), "is_cuda": True, "is_cpu": False}
        if name in ("grad", "_grad"):
            return self.gpu.place(getter(tensor), index)
        return claims[name] if name in claims else getter(tensor)

    def moved(self, function, name, args, kwargs):
        tensor, *rest = args
        index, dtype = None if name == "cpu" else tag(tensor), tensor.dtype
        if name == "cuda":
            index = self.gpu.current
        for each in (*rest, kwargs.get("device"), kwargs.get("dtype")):
            if isinstance(each, Tensor):
                index, dtype = tag(each), each.dtype
            elif isinstance(each, torch.dtype):
                dtype = each
            elif isinstance(each, str | torch.device) or (name == "cuda" and type(each) is int):
                if each == "meta" or each == torch.device("meta"):
                    return function(*args, **kwargs)
                index = self.gpu.index(each)
        crossing = index != tag(tensor)
        self.gpu.waits["copy"] += crossing
        result = tensor.to(dtype, copy=crossing or kwargs.get("copy", False))
        return result if index is None else self.gpu.place(result, index)

    def device_of_result(self, name, args, tensors, tags):
        self.gpu.waits[name] += name in WAITS
        if name in LOOSE:
            return tag(args[0]) if isinstance(args[0], Tensor) else None
        if name not in INDEXING:
            if len(tags) > 1 or any(tag(each) is None and each.ndim for each in tensors):
                raise RuntimeError(f"Expected all tensors to be on the same device ({name})")
            return next(iter(tags))
        index = tag(args[0])
        indices = [each for each in tree_leaves(args[1]) if isinstance(each, Tensor)]
        if index is None and any(tag(each) is not None and each.ndim for each in indices):
            raise RuntimeError("indices should be on the CPU, or on the indexed tensor's device")
        values = args[2] if len(args) > 2 else None
        if indices and isinstance(values, Tensor) and values.ndim and tag(values) != index:
            raise RuntimeError("Expected all tensors to be on the same device (index_put)")
        self.gpu.waits["index"] += any(
            each.dtype == torch.bool or tag(each) is None for each in indices
        )
        return index


@contextlib.contextmanager
def pretend(free=15 * 2**30, triton=False, **memory):
    """Two GPUs that share one account of memory. `triton` says if its kernels are proven."""
    gpu = Gpu(free, **memory)

    def set_device(device):
        gpu.current = gpu.index(device)

    def reset_peak(*_):
        gpu.peak = gpu.allocated

    def nothing(*_):
        return None

    patches = {
        "is_available": lambda: True,
        "device_count": lambda: 2,
        "device": gpu.using,
        "set_device": set_device,
        "current_device": lambda: gpu.current,
        "mem_get_info": lambda *_: (gpu.free - max(gpu.allocated - gpu.cached, 0), 16 * 2**30),
        "memory_reserved": lambda *_: max(gpu.allocated, gpu.cached),
        "memory_allocated": lambda *_: gpu.allocated,
        "max_memory_allocated": lambda *_: gpu.peak,
        "reset_peak_memory_stats": reset_peak,
        "get_device_name": lambda *_: "pretend",
        "get_device_capability": lambda *_: (7, 5),
        "get_rng_state_all": list,
        "is_current_stream_capturing": lambda: False,
        "is_bf16_supported": lambda *_, **__: True,
    }
    ignored = "synchronize", "empty_cache", "_lazy_init", "set_rng_state_all", "manual_seed_all"
    with (
        mock.patch.multiple(torch.cuda, **patches, **dict.fromkeys(ignored, nothing)),
        # On a CUDA build of torch, optimisers would ask the real driver about graph capture.
        mock.patch("torch.accelerator.current_accelerator", return_value=None),
        mock.patch("irs_torch.solvers.shared.triton_proof.is_proven_at", return_value=triton),
        _Rules(gpu),
    ):
        yield gpu
