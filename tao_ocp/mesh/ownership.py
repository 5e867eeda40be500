"""Give every shared node one owner, and number the nodes."""

import numpy as np

from tao_ocp.mesh.arrays import Indices
from tao_ocp.mesh.numbering import Numbering
from tao_ocp.mesh.rendezvous import PRIVATE, Rendezvous
from tao_ocp.parallel import Comm

BALANCING_STEPS = 400


def number_nodes(comm: Comm, labels: Indices, *, balance: bool) -> tuple[Numbering, Indices]:
    """The numbering, and the local nodes in their new order: owned ones as they came, then ghosts.

    A shared node goes to the lowest rank that has it; with `balance`, some go to the highest instead.
    """
    shared = np.flatnonzero(labels != PRIVATE)
    meeting = Rendezvous(comm, labels[shared, None])
    here = np.full(len(shared), comm.rank)
    owners = meeting.minimum(here)
    if balance and comm.size > 1:
        owners = meeting.maximum(_hand_over(comm, len(labels), owners, meeting.maximum(here)))
    is_ghost = owners != comm.rank
    is_owned = np.ones(len(labels), dtype=bool)
    is_owned[shared[is_ghost]] = False
    owned = np.flatnonzero(is_owned)
    numbers = np.full(len(labels), -1, dtype=np.int64)
    numbers[owned] = (comm.exscan(len(owned)) or 0) + np.arange(len(owned))
    ghost_numbers = meeting.maximum(numbers[shared])[is_ghost]
    by_number = np.argsort(ghost_numbers)
    order = np.concatenate([owned, shared[is_ghost][by_number]])
    return Numbering(comm, len(owned), ghost_numbers[by_number]), order


def _hand_over(comm: Comm, local: int, lowest: Indices, highest: Indices) -> Indices:
    """`lowest`, with the new owner in place of this rank for the nodes that it gives away."""
    mine = lowest == comm.rank
    takers, offered = np.unique(highest[mine], return_counts=True)
    offers = np.column_stack([np.full(len(takers), comm.rank), takers, offered])
    loads = np.array(comm.allgather(local - np.count_nonzero(~mine)))
    all_offers = np.concatenate(comm.allgather(offers))
    given = _transfers(loads, *all_offers.T)[all_offers[:, 0] == comm.rank]
    owners = lowest.copy()
    for taker, count in zip(takers, given, strict=True):
        # Consecutive nodes are neighbours, so they change hands as one patch and the halo stays small.
        owners[np.flatnonzero(mine & (highest == taker))[:count]] = taker
    return owners


def _transfers(loads: Indices, givers: Indices, takers: Indices, offered: Indices) -> Indices:
    """Minimise the sum of the squared loads over 0 <= transfers <= offered, by projected gradients."""
    ranks = len(loads)
    neighbours = np.bincount(np.concatenate([givers, takers]), minlength=ranks)
    step = 1 / (neighbours[givers] + neighbours[takers])
    moved = np.zeros(len(offered))
    for _ in range(BALANCING_STEPS):
        now = loads - np.bincount(givers, moved, ranks) + np.bincount(takers, moved, ranks)
        moved = np.clip(moved + step * (now[givers] - now[takers]), 0, offered)
    return np.rint(moved).astype(np.int64)
