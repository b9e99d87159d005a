"""Snakemake with a fork server beside it, as `kbsi run` starts it on one machine.

Importing SciPy, torch and Numba takes longer than most steps of a small study do. So the steps are forked
from Python's fork server, which does those imports once, while Snakemake does its own.
"""

import threading
from multiprocessing import forkserver, set_start_method

set_start_method("forkserver")
forkserver.set_forkserver_preload(["kbsi.pipeline.preloaded"])
forkserver.ensure_running()
try:
    from snakemake.cli import main

    main()
finally:
    for thread in threading.enumerate():
        if isinstance(thread, threading.Timer):
            thread.cancel()  # Snakemake's scheduler leaves one, for which Python would wait a second
