import pytest

import surface

# `learned` means the best rule that ships. Stored runs keep theirs, as test_models.py checks.
FORMER_DEFAULTS = {
    "gin learned takes edition = 2",
    "nichekit_plugins.learned.learned takes edition = 2",
}


@pytest.mark.reports
def test_whatever_was_promised_is_still_there_and_whatever_is_there_is_promised():
    now, promised = surface.facts(), surface.snapshot()
    assert not promised - now - FORMER_DEFAULTS, (
        "These would break programs written against a release"
    )
    assert not now - promised, "If these are meant to be public, run python tests/surface.py"
