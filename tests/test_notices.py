import logging

from lddmm_cli.notices import collect_warnings, defer_notices, note


def test_notes_that_were_held_back_are_still_given_once_for_each_topic(caplog):
    caplog.set_level(logging.INFO, "lddmm_cli")
    with defer_notices() as notices:
        note("a.csv is not Unicode", topic="encoding")
        note("b.csv is not Unicode", topic="encoding")
    assert not caplog.messages
    with collect_warnings():
        for say, message in notices:
            say(message)
    assert caplog.messages == ["a.csv is not Unicode"]
