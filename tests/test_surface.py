import pytest

import surface


@pytest.mark.reports
def test_whatever_was_promised_is_still_there_and_whatever_is_there_is_promised():
    now, promised = surface.facts(), surface.snapshot()
    assert not promised - now, "These would break programs written against a release"
    assert not now - promised, "If these are meant to be public, run python tests/surface.py"
