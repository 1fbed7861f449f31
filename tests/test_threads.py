import threading

import pytest

from irs_torch.common.threads import share


@pytest.mark.parametrize("threads", [range(3), range(1, 3)])
def test_each_part_runs_once_and_only_the_first_in_the_caller(threads):
    ran = []
    share(lambda k: ran.append((k, threading.get_ident())), threads, pytest.fail)
    mine = [(k, ident == threading.get_ident()) for k, ident in sorted(ran)]
    assert mine == [(k, k == 0) for k in threads]


@pytest.mark.parametrize("failing", [0, 1])
def test_an_error_stops_the_others_and_is_raised_once_they_have_ended(failing):
    abandoned, ended = threading.Event(), []

    def work(thread):
        if thread == failing:
            raise MemoryError
        ended.append(abandoned.wait(60))

    with pytest.raises(MemoryError):
        share(work, range(3), abandoned.set)
    assert ended == [True, True]
