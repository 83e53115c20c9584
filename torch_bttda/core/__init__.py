"""The paper's three algorithms, its classifier and its search. `docs/method.md` has the notation.

Start with `bttda`, `hoda_backward` and `hoda_forward`. `examples/from_scratch.py` has the same
algorithms without the batching, and the tests compare the two.
"""
