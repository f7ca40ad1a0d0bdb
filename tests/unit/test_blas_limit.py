"""The limit on BLAS threads, set and lifted from several threads."""

import subprocess
import sys


def test_fits_in_several_threads_restore_the_blas_limit():
    script = """
from concurrent.futures import ThreadPoolExecutor
from threadpoolctl import threadpool_info
from lavareg._numerics.threads import one_thread
before, first = threadpool_info(), one_thread()
with ThreadPoolExecutor(1) as worker:
    worker.submit(first.__enter__).result()
    with one_thread():
        worker.submit(first.__exit__, None, None, None).result()
assert threadpool_info() == before
"""
    subprocess.run([sys.executable, "-c", script], check=True)
