"""`pytest --update-baselines`.

Every run of pytest in the environment loads this module, so it imports nothing.
"""

from typing import Any

_PROPERTY = "ssncompare_baseline"


class Session:
    """What the plugin and `assert_baseline` tell each other."""

    def __init__(self) -> None:
        self.update = False
        self.accounts: list[str] = []


session = Session()


def pytest_addoption(parser: Any) -> None:
    parser.getgroup("ssncompare").addoption(
        "--update-baselines",
        action="store_true",
        help="let ssncompare.assert_baseline write its baselines instead of checking them",
    )


def pytest_configure(config: Any) -> None:
    before, session.update = session.update, config.getoption("--update-baselines")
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
