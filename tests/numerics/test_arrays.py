import time

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from ebayes.numerics.arrays import threaded
from ebayes.numerics.blas import one_thread


@pytest.mark.parametrize("cores", [1, 2, 3, 64])
@pytest.mark.parametrize("count", [0, 7, 8, 31])
def test_threads_give_every_result_in_order(count, cores, monkeypatch):
    monkeypatch.setattr("os.cpu_count", lambda: cores)
    assert threaded(str, range(count)) == [str(i) for i in range(count)]


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
@pytest.mark.parametrize("culprit", [0, 500])
def test_an_error_in_any_thread_stops_the_rest(error, culprit, monkeypatch):
    monkeypatch.setattr("os.cpu_count", lambda: 2)
    begun = []

    def task(i):
        begun.append(i)
        if i == culprit:
            raise error
        time.sleep(0.01)

    with pytest.raises(error):
        threaded(task, range(1000))
    assert len(begun) < 1000


def test_the_limit_on_blas_is_lifted_by_the_last_to_leave(monkeypatch):
    # The limit is the process's, and a thread that an earlier test started may still hold it.
    monkeypatch.setattr("ebayes.numerics.blas._users", set())
    monkeypatch.setattr("ebayes.numerics.blas._before", {})

    def counts():
        return {own["num_threads"] for own in threadpool_info() if own["user_api"] == "blas"}

    with one_thread():  # this loads the libraries
        pass
    with threadpool_limits(2, "blas"):
        first, second = one_thread(), one_thread()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert counts() == {1}
        second.__exit__(None, None, None)
        assert counts() == {2}
