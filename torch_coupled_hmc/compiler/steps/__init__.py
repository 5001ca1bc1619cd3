"""Compile the arithmetic around a batched function, which can take longer than the function.

A *step* is a pure function of tensors, which have their rows first. It calls the batched functions
that it is given, and draws no random numbers. It has four compiled forms:

| Back end | Around one function | Around several, and around the first form |
| --- | --- | --- |
| Lanes | `Scan` | `OuterScan` |
| Inductor | `FusedStep` | `Piece` |
"""
