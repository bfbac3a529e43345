from streampsd.core.backoff import Backoff


def test_the_pause_doubles_up_to_its_limit_and_starts_again_after_a_reset():
    backoff = Backoff(0.5, 3)
    assert [backoff.next_pause() for _ in range(5)] == [0.5, 1, 2, 3, 3]
    backoff.reset()
    assert [backoff.next_pause() for _ in range(2)] == [0.5, 1]


def test_the_first_pause_is_within_the_limit_too():
    assert Backoff(5, 2).next_pause() == 2
