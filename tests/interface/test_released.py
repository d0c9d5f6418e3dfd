from tests.interface.listing import listing, released


def test_nothing_released_is_gone_and_nothing_new_is_unlisted():
    present = listing()
    assert sorted(released() - present) == [], "programs written against a release rely on these"
    assert sorted(present - released()) == [], "if these are meant to be public: python -m tests.interface.listing"
