"""`pytest --update-baselines`.

Every run of pytest in the environment loads this module, so it imports no library.
"""

from contextlib import suppress
from typing import Any

import pytest

from ssncompare.api.pytest_session import session

_OPTION = "--update-baselines"
_PROPERTY = "ssncompare_baseline"


@pytest.hookimpl(trylast=True)
def pytest_load_initial_conftests(parser: Any) -> None:
    """The option comes this late because a project's conftest.py may have one of the same name."""
    with suppress(pytest.UsageError):  # It has one, which takes a value.
        if _OPTION in parser.parse_known_and_unknown_args([_OPTION])[1]:
            parser.getgroup("ssncompare").addoption(
                _OPTION,
                action="store_true",
                help="let ssncompare.assert_baseline write its baselines instead of checking them",
            )


def pytest_configure(config: Any) -> None:
    before, session.update = session.update, config.getoption(_OPTION, False) is True
    config.add_cleanup(lambda: setattr(session, "update", before))


def pytest_runtest_teardown(item: Any) -> None:
    """As a property of the test, an account also gets from pytest-xdist's workers to the screen."""
    item.user_properties += [(_PROPERTY, account) for account in session.accounts]
    session.accounts.clear()


def pytest_terminal_summary(terminalreporter: Any) -> None:
    reports = [report for group in terminalreporter.stats.values() for report in group]
    ended = [report for report in reports if getattr(report, "when", "") == "teardown"]
    accounts = [text for each in ended for name, text in each.user_properties if name == _PROPERTY]
    if accounts:
        terminalreporter.section("updated baselines")
        terminalreporter.write_line("\n\n".join(accounts))
