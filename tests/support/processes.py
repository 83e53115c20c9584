"""New processes that have not imported the package or any extra, and yet start at once.

Importing torch and scikit-learn takes seconds. A server does it once, and forks for each process.
The processes get the server's environment variables, so a script must set those that it needs.
"""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

if "forkserver" in multiprocessing.get_all_start_methods():
    CONTEXT = multiprocessing.get_context("forkserver")
    CONTEXT.set_forkserver_preload(["torch", "sklearn.metrics", "sklearn.model_selection"])
else:
    CONTEXT = multiprocessing.get_context("spawn")


def run_in_new_process(script):
    """Run Python code in a new process, and raise here whatever it raises."""
    with ProcessPoolExecutor(1, CONTEXT) as pool:
        pool.submit(exec, script, {"__name__": "__main__"}).result()
