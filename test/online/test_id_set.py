import numpy as np

from mac_ros.online.id_set import IdSet


def test_it_holds_what_a_set_would_across_merges():
    rng = np.random.default_rng(0)
    pool = rng.integers(2**64, size=80_000, dtype=np.uint64)
    ours, theirs = IdSet(pool[:100].tolist()), set(pool[:100].tolist())
    for _ in range(8):
        coming, going = rng.choice(pool, 15_000).tolist(), rng.choice(pool, 4000).tolist()
        for member in coming:
            ours.add(member)
        ours.difference_update(going)
        theirs = (theirs | set(coming)) - set(going)
        assert len(ours) == len(theirs)
    assert {member for member in pool.tolist() if member in ours} == theirs
