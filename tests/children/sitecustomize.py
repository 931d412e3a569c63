"""Runs first in every Python process that a test starts. Most of these spend their time importing torch.

The garbage collector's full passes take a third of that time, and run again at the exit.
"""

import atexit
import gc

gc.set_threshold(20_000, 10, 30)
atexit.register(gc.freeze)
