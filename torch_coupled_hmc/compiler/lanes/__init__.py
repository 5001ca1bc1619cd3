"""Run a graph on eight rows at a time, one in each lane of the processor's vectors.

With rows innermost, indexing by data moves whole vectors, and a block's work stays in cache. The
kernels are the same for every graph, so they are built once, when the package is installed.

A *slot* holds one number for each of the eight rows. A graph passes through these modules in turn:

- `lowering` picks kernels for each operation, using `formulas` where there is no kernel.
- `assembly` collects the calls of the kernels, which are called *steps*.
- `scheduling` orders the steps into loops, and gives their results slots.
- `program` runs the result, with the kernels that `library` loads and in the `threads`.

`building` compiles those kernels from `native/kernels.cpp`. `matrices` says which products and
factorisations are left to BLAS.

To support another operation, add it to `FORMULAS` in `formulas`. If it is elementwise and cannot be
written with other operations, add a kernel instead, as `kernels.cpp` explains. A refusal that names
a `prims` operator comes from torch's decomposition: add the `aten` operator that led to it.
"""
