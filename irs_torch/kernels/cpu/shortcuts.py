"""Numba's compiler, made to optimise each function once.

By itself it optimises every helper and makes its machine code, and then does both again in each
caller. Here a helper stays as it was lowered until a kernel takes in its own copy. So a kernel's
machine code is complete in itself, and the process that compiled it runs what later ones load.

All of this rests on private parts of Numba. If they have changed, either this module cannot be
imported, or its pipelines fail their trial and leave Numba's own in place.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

from llvmlite import binding as llvm
from numba import njit
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher
from numba.core.types.misc import unliteral


class _HelperLibrary(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        pass

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # which keeps a copy for the callers
        for function in self.get_defined_functions():
            function.linkage = llvm.Linkage.available_externally  # gets no machine code
        super()._finalize_final_module()


class _KernelLibrary(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        pass

    def _optimize_final_module(self) -> None:
        for function in self.get_defined_functions():
            if function.linkage == llvm.Linkage.linkonce_odr:  # or another kernel's copy might run
                function.linkage = llvm.Linkage.internal
        self._run_passes()

    def _run_passes(self) -> None:
        super()._optimize_final_module()


class _LanesLibrary(_KernelLibrary):
    """Its loops are short and in vectors already, so unrolling them would only take time."""

    def _run_passes(self) -> None:
        if not hasattr(llvm, "create_pass_builder"):  # Numba 0.60
            return super()._run_passes()
        tuning = llvm.create_pipeline_tuning_options(speed_level=2)
        tuning.loop_unrolling = tuning.loop_interleaving = False
        tuning.loop_vectorization = tuning.slp_vectorization = False
        builder = llvm.create_pass_builder(self.codegen._tm, tuning)
        builder.getModulePassManager().run(self._final_module, builder)


class _Pipeline(Compiler):
    library: type[JITCodeLibrary]
    on_trial = False

    def define_pipelines(self) -> Any:
        if self.on_trial or pass_their_trial():
            state = self.state
            state.library = self.library(state.targetctx.codegen(), state.func_id.func_qualname)
            state.library.enable_object_caching()
        return super().define_pipelines()


class _HelperPipeline(_Pipeline):
    library = _HelperLibrary


class LanesPipeline(_Pipeline):
    library = _LanesLibrary


class ScalarPipeline(_Pipeline):
    library = _KernelLibrary


class _Helper(CPUDispatcher):
    def get_call_template(self, arguments: Any, keywords: Any) -> Any:
        """Numba would compile it again for each constant that it is called with."""
        named = {name: unliteral(kind) for name, kind in keywords.items()}
        return super().get_call_template(tuple(map(unliteral, arguments)), named)


def helper(
    function: Callable[..., Any], options: dict[str, Any], pipeline: type = _HelperPipeline
) -> Any:
    return _Helper(function, targetoptions=options | {"nopython": True}, pipeline_class=pipeline)


@cache
def pass_their_trial() -> bool:
    """Return whether a tiny kernel and its helper come out right. It runs at the first build."""

    def on_trial(pipeline: type) -> type:
        return type(pipeline.__name__, (pipeline,), {"on_trial": True})

    try:
        twice = helper(lambda x: 2 * x, {"no_cpython_wrapper": True}, on_trial(_HelperPipeline))
        return bool(njit(pipeline_class=on_trial(LanesPipeline))(lambda x: twice(x) + 1)(3) == 7)
    except Exception:
        return False


# An override of a method that is gone would fail in silence, and could leave a helper without code.
for _name in ("_optimize_functions", "_optimize_final_module", "_finalize_final_module"):
    getattr(JITCodeLibrary, _name)
helper(lambda: None, {})  # its constructor is private too
