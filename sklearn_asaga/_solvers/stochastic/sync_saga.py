"""Synchronous SAGA: the workers step in rounds, and wait for each other after each.

Nothing then depends on which thread is quickest, so a fit repeats.
"""

from .block_saga import BlockSaga


class SyncSaga(BlockSaga):
    name = "sync-saga"
    needs = "a sparse X and variant='tuned'; solver='asaga' needs neither"
    is_lock_free = False
