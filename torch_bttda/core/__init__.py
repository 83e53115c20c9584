"""The paper: its three algorithms, its head and its search. `docs/method.md` has the notation."""
