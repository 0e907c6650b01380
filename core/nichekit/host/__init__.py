"""Calls the user's plain Python from the compiled loop. JAX calls that side "the host".

tasks.py and operators.py are the public ways in. callbacks.py gets them out of compiled code. Both
use a `Caller` from calls.py, which sends each call to a thread, a worker process or Dask through
pools.py.
"""
