"""Run a graph on eight rows at a time, one in each lane of the processor's vectors.

With rows innermost, indexing by data moves whole vectors, and a block's work stays in cache. The
kernels are the same for every graph, so a C++ compiler builds them once, in about a second.
"""
