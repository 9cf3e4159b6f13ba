import numpy as np
import scipy.stats

from srfire.linalg.noise import Stream, keyed_normals, seed_sequence

SEED = seed_sequence(0, Stream.BOUND)


def test_keyed_normals_are_independent_standard_normals():
    normals = keyed_normals(np.arange(40_000), 7, SEED)
    assert scipy.stats.kstest(normals.ravel(), "norm").pvalue > 1e-3
    other = keyed_normals(np.arange(40_000), 7, seed_sequence(0, Stream.STEERING))
    together = np.hstack([normals, np.roll(normals, 1, axis=0), other])
    for moments in (together, together**2):
        assert np.abs(np.corrcoef(moments.T) - np.eye(21)).max() < 5 / np.sqrt(40_000)


def test_a_key_gives_the_same_numbers_in_any_company():
    assert np.array_equal(keyed_normals(np.array([70, 3]), 5, SEED), keyed_normals(np.arange(99), 5, SEED)[[70, 3]])
