"""Compile the arithmetic around a batched function, which can take longer than the function.

A *step* is a pure function of tensors, which have their rows first. It calls the batched functions
that it is given, and draws no random numbers. `fusing` makes each of its compiled forms:

| Back end | Around one function | Around several, and around the first form |
| --- | --- | --- |
| Lanes | `Scan` | `OuterScan` |
| Inductor | `FusedStep` | `Piece` |
"""
