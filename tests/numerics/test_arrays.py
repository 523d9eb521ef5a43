import pytest

from ebayes.numerics.arrays import threaded


@pytest.mark.parametrize("cores", [1, 2, 3, 64])
@pytest.mark.parametrize("count", [0, 7, 8, 31])
def test_threads_give_every_result_in_order(count, cores, monkeypatch):
    monkeypatch.setattr("os.cpu_count", lambda: cores)
    assert threaded(str, range(count)) == [str(i) for i in range(count)]
