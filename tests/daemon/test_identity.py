from pathlib import Path

import pytest

from streampsd.config import Config
from streampsd.core.errors import InputError
from streampsd.daemon.identity import claim_identity


def claim(folder, names, **daemon):
    monitors = {name: {"feed": "site", "pattern": f"{name}:*"} for name in names}
    config = Config(store={"path": Path("psd")}, daemon=daemon, feeds={}, monitors=monitors)
    return claim_identity(folder, config)


def token(folder, names, **daemon):
    with claim(folder, names, **daemon) as token:
        return token


def test_it_lasts_while_monitors_come_and_go(tmp_path):
    assert len({token(tmp_path, names) for names in ("a", "a", "ab", "bc", "c")}) == 1


def test_other_monitors_parts_and_journals_have_their_own(tmp_path):
    def tokens():
        others = token(tmp_path, "b"), token(tmp_path, "a", part=2, parts=2)
        return [token(tmp_path, "a"), *others, token(tmp_path / "elsewhere", "a")]

    assert len(set(tokens())) == 4
    assert tokens() == tokens()


def test_a_monitor_can_move_between_daemons(tmp_path):
    before = token(tmp_path, "ab"), token(tmp_path, "c")
    with claim(tmp_path, "bc") as second, claim(tmp_path, "a") as first:
        assert (first, second) == before


def test_one_that_is_in_use_is_refused(tmp_path):
    with claim(tmp_path, "ab"), pytest.raises(InputError, match="second writer"):
        token(tmp_path, "b")
