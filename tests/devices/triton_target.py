"""Have Inductor compile each graph for an A100 too. It needs torch's CUDA build, but no GPU."""

import copy
import re
import types
from typing import NamedTuple

import torch
from torch.utils._pytree import tree_leaves, tree_map_only

from torch_coupled_hmc.compiler.inductor import direct

GPU = torch.device("cuda", 0)
MAJOR, MINOR, WARP = 8, 0, 32
A100 = types.SimpleNamespace(
    name="A100",
    gcnArchName="",
    major=MAJOR,
    minor=MINOR,
    warp_size=WARP,
    total_memory=40 << 30,
    L2_cache_size=40 << 20,
    multi_processor_count=108,
    regs_per_multiprocessor=1 << 16,
    max_threads_per_block=1024,
    max_threads_per_multi_processor=2048,
    shared_memory_per_multiprocessor=164 << 10,
    shared_memory_per_block_optin=163 << 10,
)
# Each would hide the work in a cache, or need a real GPU.
WITHOUT_A_DRIVER = dict.fromkeys(
    ["fx_graph_cache", "joint_graph_constant_folding", "triton.autotune_at_compile_time"], False
)


class ForCuda(NamedTuple):
    """What became of one graph: the kernels with machine code, and all that one call launches."""

    num_binaries: int
    launches: list[str]


def pretend_to_have_a_gpu(monkeypatch):
    """Answer what Inductor asks of the driver, and return the list of binaries that it builds."""
    import triton.compiler.compiler
    from torch._dynamo.device_interface import CudaInterface
    from torch._inductor import scheduler
    from torch._inductor.runtime import triton_helpers, triton_heuristics
    from torch._subclasses import fake_tensor
    from torch.utils import _triton
    from triton.backends.compiler import GPUTarget

    capability, binaries = 10 * MAJOR + MINOR, []
    backend = triton.compiler.compiler.make_backend(GPUTarget("cuda", capability, WARP))
    answers = [
        (torch.cuda, "current_device", GPU.index),
        (torch.cuda, "get_device_capability", (MAJOR, MINOR)),
        (torch.cuda, "get_device_properties", A100),
        (CudaInterface, "get_compute_capability", capability),
        (CudaInterface, "get_device_properties", A100),
        (fake_tensor, "init_gpu_context", None),
        (scheduler, "has_triton", True),
        (triton_helpers, "set_driver_to_gpu", None),
        (_triton, "triton_backend", backend),
    ]
    for owner, name, answer in answers:
        monkeypatch.setattr(owner, name, lambda *_, answer=answer, **__: answer)

    def build_without_loading(kernel, *_, **__):
        del kernel.configs[1:]
        kernel._precompile_worker()
        binaries.extend(kernel.compile_results)

    monkeypatch.setattr(triton_heuristics.CachingAutotuner, "precompile", build_without_loading)
    return binaries


def compile_for_cuda_too(monkeypatch, on_call):
    """Each graph runs uncompiled on the CPU, as ``on_call(its ForCuda, run)``."""
    from torch._inductor.graph import GraphLowering

    binaries, sources, compile_graph = pretend_to_have_a_gpu(monkeypatch), [], direct._compile
    monkeypatch.setattr(GraphLowering, "save_output_code", sources.append)

    def compile_both(graph, options):
        graph.graph.set_codegen(torch.fx.CodeGen())
        on_cpu = torch.fx.GraphModule(torch.nn.Module(), copy.deepcopy(graph.graph))
        _move_to_the_gpu(graph.graph)
        binaries.clear()
        compile_graph(graph, options | WITHOUT_A_DRIVER)
        made = ForCuda(len(binaries), _launches_in(sources[-1]))
        return lambda arguments: on_call(made, lambda: on_cpu(*arguments))

    monkeypatch.setattr(direct, "_compile", compile_both)


def _move_to_the_gpu(graph):
    for node in graph.nodes:
        node.kwargs = tree_map_only(torch.device, lambda _: GPU, dict(node.kwargs))
        for value in tree_leaves(node.meta.get("val")):
            if isinstance(value, torch.Tensor):
                value.fake_device = GPU


def _launches_in(source):
    """Triton's kernels, calls of BLAS, and the operations that Inductor left to torch."""
    call = re.search(r"def call\(.*?\n\s+return \(", source, re.DOTALL)[0]
    code = re.sub("#.*", "", call)
    return re.findall(r"(triton_\w+(?=\.run\()|extern_kernels\.\w+|aten\.[\w.]+(?=\())", code)
