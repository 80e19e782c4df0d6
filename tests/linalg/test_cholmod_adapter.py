"""The adapter against dense Cholesky factors, with whichever scikit-sparse is installed."""

import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from xspde.linalg import cholmod
from xspde.linalg.cholmod import Cholmod

# Marks, because a skip on import would count in the quick tier too.
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not cholmod.available(), reason="scikit-sparse is not installed"),
]


def definite(size=80, seed=0):
    """A scattered pattern, which both a fill-reducing order and a postorder would permute."""
    rng = np.random.default_rng(seed)
    below = np.tril(rng.normal(size=(size, size)) * (rng.random((size, size)) < 0.04), -1)
    diagonal = 1 + abs(below + below.T).sum(axis=0)
    return sparse.csc_matrix(below + np.diag(diagonal))


def dense_factor(lower):
    return np.linalg.cholesky((lower + sparse.tril(lower, -1).T).toarray())


def factored(lower):
    handle = Cholmod(lower)
    handle.factorize(lower)
    return handle


@pytest.mark.parametrize("size", [1, 2, 80, 400])
@pytest.mark.parametrize("index", [np.int32, np.int64])
def test_matches_numpy(size, index):
    lower = definite(size)
    lower.indices, lower.indptr = lower.indices.astype(index), lower.indptr.astype(index)
    factor = factored(lower).lower()
    assert isinstance(factor, sparse.csc_matrix)
    assert_allclose(factor.toarray(), dense_factor(lower), atol=1e-12)


def test_explicit_zeros_belong_to_the_pattern():
    full = definite()
    hollow = full.copy()
    hollow.data[np.setdiff1d(np.arange(full.nnz), full.indptr[:-1])] = 0
    handle = factored(hollow)
    assert_allclose(handle.lower().toarray(), dense_factor(hollow), atol=1e-12)
    assert_array_equal(hollow.indices, full.indices)
    handle.factorize(full)
    assert_allclose(handle.lower().toarray(), dense_factor(full), atol=1e-12)


def test_factors_outlive_later_factorisations():
    lower = definite()
    handle = factored(lower)
    first = handle.lower()
    handle.factorize(4 * lower)
    assert_allclose(handle.lower().toarray(), 2 * dense_factor(lower), atol=1e-12)
    del handle
    assert_allclose(first.toarray(), dense_factor(lower), atol=1e-12)


def test_stays_supernodal_after_extraction():
    lower = definite(400)
    handle = factored(lower)
    first = handle.lower()
    handle.factorize(lower)
    # The simplicial algorithm sums in another order, which would change the last bits.
    assert_array_equal(handle.lower().toarray(), first.toarray())


@pytest.mark.parametrize("pivot", [-1.0, 0.0, np.nan, np.inf])
def test_refuses_a_bad_pivot_and_recovers(pivot):
    lower = definite()
    handle = factored(lower)
    bad = lower.copy()
    bad.data[bad.indptr[40]] = pivot
    with pytest.raises(np.linalg.LinAlgError):
        handle.factorize(bad)
    with pytest.raises(RuntimeError, match="no factor"):
        handle.lower()
    handle.factorize(lower)
    assert_allclose(handle.lower().toarray(), dense_factor(lower), atol=1e-12)


def test_refuses_another_pattern():
    with pytest.raises(ValueError, match="pattern"):
        Cholmod(definite(seed=0)).factorize(definite(seed=1))


def test_refuses_malformed_input():
    with pytest.raises(ValueError, match="CSC"):
        Cholmod(definite().tocsr())
    with pytest.raises(ValueError, match="sorted"):
        Cholmod(sparse.csc_matrix(([1.0, 2.0, 2.0], [1, 0, 1], [0, 2, 3])))


def test_refuses_a_reordering(monkeypatch):
    module = pytest.importorskip("sksparse.cholmod")
    modern = hasattr(module, "CholeskyFactor")
    name, keyword = ("CholeskyFactor", "order") if modern else ("analyze", "ordering_method")
    real = getattr(module, name)
    monkeypatch.setattr(module, name, lambda a, **options: real(a, **options | {keyword: "amd"}))
    with pytest.raises(RuntimeError, match="reordered"):
        Cholmod(definite())


def test_openmp_is_serial_inside_and_restored_after():
    lower = definite()
    handle = Cholmod(lower)
    runtimes = cholmod._openmp_runtimes()
    if not runtimes:
        pytest.skip("This CHOLMOD was built without OpenMP.")

    def settings():
        return [(r.omp_get_max_active_levels(), r.omp_get_max_threads()) for r in runtimes]

    before = settings()
    with cholmod._serial_openmp():
        assert set(settings()) == {(0, 1)}
    with pytest.raises(np.linalg.LinAlgError):
        handle.factorize(-lower)
    assert settings() == before
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(factored, [lower] * 8))
    assert settings() == before


def test_available(monkeypatch):
    assert cholmod.available()
    monkeypatch.setitem(sys.modules, "sksparse.cholmod", None)
    assert not cholmod.available.__wrapped__()
