"""The progress bar."""

from threading import RLock

from tqdm.auto import tqdm


class ProgressBar(tqdm):
    """tqdm's own lock is one between processes, for which Python 3.14 starts a helper."""


ProgressBar.set_lock(RLock())
